"""The fitted constants, in JSON files that the scripts in `scripts/fit` rewrite.

A file names its `format_version`, and holds only what differs from the one that it is `based_on`.
What each name means is in `values` for an encoder's file, in `common` for the file that all
encoders share, and in `jndenc.scoring` for the score's. Numbers inside numba kernels stay in
the code: they are compiled in, and the kernels' cache would not notice a change here.
"""

import functools
import json
import typing
from pathlib import Path
from typing import Any

from jndenc.calibration.values import Calibration

__all__ = ["Calibration", "as_calibration", "load_calibration", "read_values"]

FORMAT_VERSION = 1


def read_values(name: str) -> dict[str, dict[str, Any]]:
    """All the values of a file, by section and name."""
    stored = json.loads(Path(__file__).with_name(f"{name}.json").read_text("utf-8"))
    if stored.pop("format_version") != FORMAT_VERSION:
        raise ValueError(f"the calibration {name} is of another version; install jndenc again")
    base = stored.pop("based_on", None)
    values = read_values(base) if base else {}
    for section, overrides in stored.items():
        values[section] = values.get(section, {}) | overrides
    return values


def as_calibration(values: dict[str, dict[str, Any]]) -> Calibration:
    records = typing.get_type_hints(Calibration)
    return Calibration(**{name: records[name](**section) for name, section in values.items()})


@functools.cache
def load_calibration(name: str = "x264") -> Calibration:
    return as_calibration(read_values(name))
