"""The records that hold custom code, which a user writes: a stage, and a score to aim at."""

import contextlib
import inspect
import math
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jndenc.core.arguments import check_fields
from jndenc.core.errors import UsageError

_FILE_AND_NAME = re.compile(r"(?P<path>.+\.py):(?P<name>\w+)")


def raised(error: BaseException) -> str:
    """What the user's code raised, in one line."""
    return " ".join(f"{type(error).__name__}: {error}".splitlines())


def _digest(function: Callable[..., Any]) -> str:
    """Changes with a function's text, and with the numbers and strings that it closes over."""
    try:
        text = inspect.getsource(function)
    except (OSError, TypeError):
        text = getattr(function, "__qualname__", type(function).__qualname__)
    captured = []
    for cell in getattr(function, "__closure__", None) or ():
        # A variable that is assigned later has no value yet.
        with contextlib.suppress(ValueError):
            captured.append(cell.cell_contents)
    captured += getattr(function, "__defaults__", None) or ()
    # The arguments of a `functools.partial`.
    captured += [*getattr(function, "args", ()), *getattr(function, "keywords", {}).values()]
    # Other objects may print their address, which differs from run to run.
    constants = [value for value in captured if isinstance(value, int | float | str)]
    return str(zlib.crc32(f"{text}{constants}".encode(errors="replace")))


def _store_identity(record: object, label: str, function: Callable[..., Any]) -> None:
    """Store it now: a farm's worker gets the function without the source that the digest needs."""
    vars(record)["_identity"] = f"{label} {_digest(function)}"


def identity(record: "Stage | Target") -> str:
    """A text that changes with the record's code, so that a batch knows which files to redo."""
    return vars(record)["_identity"]


@dataclass(frozen=True)
class Stage:
    """A stage of your own: a function that returns QP `offsets`, or one that is a `filter`.

    Either takes a frame with `luma`, `jnd`, `index` and `macroblocks`. The first two are float32
    (height, width) on the 8-bit scale. `offsets` returns an array of shape `macroblocks`, in QP;
    `filter` returns new luma. Several threads call it at once, in any order.
    """

    name: str
    offsets: Callable[[Any], Any] | None = field(default=None, kw_only=True)
    filter: Callable[[Any], Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_fields(self)
        if not re.fullmatch(r"\w[\w .+-]*", self.name) or self.name == "none":
            raise UsageError(f"{self.name!r} cannot name a stage; use letters, digits and hyphens")
        if (self.offsets is None) == (self.filter is None):
            raise UsageError(f"stage {self.name} needs one function: give offsets= or filter=")
        _store_identity(self, self.name, self.function)

    @property
    def function(self) -> Callable[[Any], Any]:
        function = self.offsets or self.filter
        assert function
        return function

    @property
    def flag_text(self) -> str:
        """The FILE.py:NAME that would select this stage in --stages."""
        code = getattr(self.function, "__code__", None)
        return f"{code.co_filename if code else 'FILE.py'}:{self.name}"


@dataclass(frozen=True, kw_only=True)
class Target:
    """A quality of your own: the coarsest coding whose `score` is `at_least` this.

    `score` takes the source and the decoded picture, as uint8 RGB (height, width, 3), and returns
    a number that is higher for a better picture. On video, its mean over each shot counts.
    """

    score: Callable[[Any, Any], Any]
    at_least: float

    def __post_init__(self) -> None:
        check_fields(self)
        if not math.isfinite(self.at_least):
            raise UsageError(f"`at_least` takes a finite number, not {self.at_least}")
        _store_identity(self, str(self), self.score)

    def __str__(self) -> str:
        return f"score={self.at_least:g}"


def is_in_a_file(name: str) -> bool:
    return ".py:" in name or name.endswith(".py")


def _stage_in_file(text: str) -> Stage:
    import runpy

    match = _FILE_AND_NAME.fullmatch(text)
    if not match:
        raise UsageError(f"{text}: name the stage in the file too, as in file.py:name")
    path = Path(match["path"])
    name = match["name"]
    if not path.is_file():
        raise UsageError(f"{path}: no such file; check the path in `stages`")
    try:
        variables = runpy.run_path(str(path.resolve()))
    except (Exception, SystemExit) as error:
        raise UsageError(f"{path}: it raised {raised(error)}; correct the file") from error
    by_variable = {key: value for key, value in variables.items() if isinstance(value, Stage)}
    by_name = {stage.name: stage for stage in by_variable.values()}
    stages = by_name | by_variable
    if name not in stages:
        others = f"; it has {', '.join(stages)}" if stages else ""
        raise UsageError(
            f'{path}: {name} is no stage{others}; write {name} = jndenc.Stage("{name}", offsets=…)'
        )
    return stages[name]


def stages_from_flag(text: str | None) -> str | list[str | Stage] | None:
    """Run the files that --stages names. Only this flag does, so a manifest can never run code."""
    names = [name.strip() for name in (text or "").split(",")]
    if not any(map(is_in_a_file, names)):
        return text
    return [_stage_in_file(name) if is_in_a_file(name) else name for name in names]
