"""Keep a comparison's measurements, so that a later run makes only the encodes that are new.

Each sample of video has a file in the user's cache folder, with one line of JSON for each
measurement. A line's key stands for all that could change the result. No pictures are kept.
"""

import contextlib
import hashlib
import inspect
import json
import os
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from jndenc import ffmpeg
from jndenc.core import machine, system
from jndenc.core.streaming import core_count
from jndenc.models import load_model
from jndenc.models.video import still_thresholds
from jndenc.pieces.versions import versions
from jndenc.settings import Processing

# A sample's file is removed when it has not been used for this long.
_KEPT_SECONDS = 30 * 24 * 3600
_TEST_PICTURE = (64, 96)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _function_key(function: Callable[..., Any]) -> str:
    """Changes with a user's function, the values that it refers to, and the rest of its file."""
    try:
        if not inspect.isfunction(function):
            return _digest(cloudpickle.dumps(function))
        # A function that can be imported is pickled by its name alone.
        values = inspect.getclosurevars(function).globals
        file = Path(function.__code__.co_filename)
        is_imported = function.__module__ != "__main__" and file.is_file()
        text = file.read_bytes() if is_imported else b""
        return _digest(cloudpickle.dumps((function, sorted(values.items()), text)))
    except Exception:
        # Pickling runs the user's code, and may raise anything. No other key will match this one.
        return secrets.token_hex()


def choice_key(choice: Processing) -> list[object]:
    """Equal for two choices that give the same encodes."""
    functions = [stage.function for stage in choice.own_stages.values()]
    if not isinstance(choice.model, str):
        functions.append(choice.model.thresholds)
    # What a model makes of one picture also shows a change in its weights, or in what it imports.
    model = load_model(choice.model)
    rng = np.random.default_rng(0)
    ramp = np.linspace(0, 255, _TEST_PICTURE[1])
    picture = (ramp * rng.uniform(0.7, 1, _TEST_PICTURE)).astype(np.uint8)
    thresholds = _digest(still_thresholds(model, picture).tobytes())
    settings = {name: v for name, v in vars(choice).items() if name not in ("stages", "model")}
    # Unlike named stages, the default ones adapt to the encoder's settings.
    stages = None if choice.stages is None else choice.stage_names
    own_code = list(map(_function_key, functions))
    return [stages, settings, model.name, model.domain, thresholds, own_code]


def _writable_folder() -> Path | None:
    for root in machine.usable_caches(system.cache_folders()):
        folder = root / "comparisons"
        with contextlib.suppress(OSError):
            folder.mkdir(exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return None


def _remove_unused(folder: Path) -> None:
    for path in folder.glob("*.jsonl"):
        # Another run may be removing it too.
        with contextlib.suppress(OSError):
            if time.time() - path.stat().st_mtime > _KEPT_SECONDS:
                path.unlink()


def _read(path: Path) -> dict[str, Any]:
    values = {}
    with contextlib.suppress(OSError):
        for line in path.read_bytes().splitlines():
            # A run that was killed may have left half a line.
            with contextlib.suppress(ValueError, TypeError):
                key, value = json.loads(line)
                values[key] = value
        path.touch()
    return values


class Store:
    """Unless it `reuses` them, earlier measurements are only replaced.

    `reused` counts those that were not made again. `warnings` say if new ones cannot be kept.
    """

    def __init__(self, reuses: bool) -> None:
        self._reuses = reuses
        self._folder = _writable_folder()
        self._earlier: dict[Path, dict[str, Any]] = {}
        # Threads change an encode's bytes a little, and its time much.
        self._setup = [versions(), ffmpeg.executable(), system.visible_cores(), core_count()]
        self.reused = 0
        self.warnings: list[str] = []
        if self._folder:
            _remove_unused(self._folder)
        else:
            self._warn("no cache folder is writable")

    def _warn(self, cause: object) -> None:
        self.warnings = [f"a later run cannot reuse these encodes: {cause}; set XDG_CACHE_HOME"]

    def measured(self, sample: str, what: object, measure: Callable[[], Any]) -> Any:
        """What `measure` returns, as it comes back from JSON. `sample` is a digest of the video."""
        if not self._folder:
            return json.loads(json.dumps(measure()))
        path = self._folder / f"{sample}.jsonl"
        key = _digest(json.dumps([self._setup, what], sort_keys=True).encode())
        if path not in self._earlier:
            self._earlier[path] = _read(path) if self._reuses else {}
        if key in self._earlier[path]:
            self.reused += 1
            return self._earlier[path][key]
        line = json.dumps([key, measure()])
        try:
            with path.open("a", encoding="utf-8") as file:
                # The line break comes first, to end any half line.
                file.write(f"\n{line}")
        except OSError as error:
            self._warn(f"{self._folder}: {error.strerror}")
        return json.loads(line)[1]
