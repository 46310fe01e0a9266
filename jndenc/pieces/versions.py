"""What a worker must share with its client, since pieces from other code might not join."""

import functools
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import av

import jndenc
import jndenc.filters
import jndenc.rc
from jndenc import ffmpeg
from jndenc.core.errors import JndencError


class Unfit(JndencError):
    """This worker cannot take part in the run."""


@functools.cache
def _code_digest() -> str:
    """Of this installation's source and fitted constants."""
    entries = {path.name: path for path in Path(jndenc.__file__).parent.iterdir()}
    # In a checkout, these two lie beside the package.
    for package in (jndenc.filters, jndenc.rc):
        folder = Path(package.__file__ or "").parent
        entries[folder.name] = folder
    digest = hashlib.sha256()
    for _, path in sorted(entries.items()):
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.suffix in (".py", ".json"):
                digest.update(file.read_bytes().replace(b"\r", b""))
    return digest.hexdigest()[:12]


def versions() -> str:
    ours = f"jndenc {jndenc.__version__} (code {_code_digest()})"
    return f"{ours} with PyAV {av.__version__} and ffmpeg {ffmpeg.version()}"


def require_readable(paths: Sequence[str | Path]) -> None:
    for path in paths:
        if not os.access(path, os.R_OK):
            raise Unfit(f"cannot read {path}; mount the storage at the same path on every machine")


def require_fit(expected: str, paths: Sequence[str] = ()) -> None:
    """Raise `Unfit` unless this process has the `expected` versions and can read the `paths`."""
    if versions() != expected:
        raise Unfit(f"runs {versions()}, not {expected}; install the same on every machine")
    require_readable(paths)
