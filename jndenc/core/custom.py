"""The records that hold a user's own code: a stage, and a score to aim at."""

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

_IN_A_FILE = re.compile(r"(.+\.py):(\w+)")


def raised(error: BaseException) -> str:
    """What the user's code raised, in one line."""
    return " ".join(f"{type(error).__name__}: {error}".splitlines())


def _digest(function: Callable[..., Any]) -> str:
    """Changes with a function's text, and with the numbers and strings that it closes over."""
    try:
        text = inspect.getsource(function)
    except (OSError, TypeError):
        text = getattr(function, "__qualname__", type(function).__qualname__)
    held = []
    for cell in getattr(function, "__closure__", None) or ():
        # A variable that is assigned later has no value yet.
        with contextlib.suppress(ValueError):
            held.append(cell.cell_contents)
    held += getattr(function, "__defaults__", None) or ()
    held += [*getattr(function, "args", ()), *getattr(function, "keywords", {}).values()]
    plain = [value for value in held if isinstance(value, int | float | str)]
    return str(zlib.crc32(f"{text}{plain}".encode(errors="replace")))


def _remember(record: object, label: str, function: Callable[..., Any]) -> None:
    """A farm's worker gets the function without its text, so the digest travels with the record."""
    vars(record)["_identity"] = f"{label} {_digest(function)}"


def identity(record: "Stage | Target") -> str:
    """What stands for the record in a batch's fingerprint."""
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
        _remember(self, self.name, self.function)

    @property
    def function(self) -> Callable[[Any], Any]:
        function = self.offsets or self.filter
        assert function
        return function

    @property
    def flag_text(self) -> str:
        """As --stages would name it."""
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
        _remember(self, str(self), self.score)

    def __str__(self) -> str:
        return f"score={self.at_least:g}"


def is_in_a_file(name: str) -> bool:
    return ".py:" in name or name.endswith(".py")


def _stage_in_file(text: str) -> Stage:
    import runpy

    found = _IN_A_FILE.fullmatch(text)
    if not found:
        raise UsageError(f"{text}: name the stage in the file too, as in file.py:name")
    path, name = Path(found[1]), found[2]
    if not path.is_file():
        raise UsageError(f"{path}: no such file; check the path in `stages`")
    try:
        defined = runpy.run_path(str(path.resolve()))
    except (Exception, SystemExit) as error:
        raise UsageError(f"{path}: it raised {raised(error)}; correct the file") from error
    stages = {key: value for key, value in defined.items() if isinstance(value, Stage)}
    stages = {stage.name: stage for stage in stages.values()} | stages
    if name not in stages:
        known = f"; it has {', '.join(stages)}" if stages else ""
        raise UsageError(
            f'{path}: {name} is no stage{known}; write {name} = jndenc.Stage("{name}", offsets=…)'
        )
    return stages[name]


def stages_from_flag(text: str | None) -> str | list[str | Stage] | None:
    """Run the files that --stages names. Nothing else does, so a manifest never runs code."""
    names = [name.strip() for name in (text or "").split(",")]
    if not any(map(is_in_a_file, names)):
        return text
    return [_stage_in_file(name) if is_in_a_file(name) else name for name in names]
