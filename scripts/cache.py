"""Keep the scripts' slow results between runs, until something that made them changes."""

import functools
import hashlib
import json
from pathlib import Path

import av

import jndenc
from jndenc import ffmpeg
from jndenc.farm.tasks import versions


@functools.cache
def _digest(path, *_stamp):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content(path):
    """A digest of a file's bytes."""
    status = Path(path).stat()
    return _digest(Path(path), status.st_size, status.st_mtime_ns)


def scoring_code():
    """A setting for any `key` to scores: plain ffmpeg's too depend on this part of jndenc."""
    root = Path(jndenc.__file__).parent
    files = [path for name in ("measure", "metrics") for path in (root / name).glob("*.*")]
    return [content(path) for path in sorted(files)]


def key(clip, *settings, uses_jndenc):
    """Stands for the clip's content, the JSON-like `settings`, and the programs' versions.

    What jndenc has not encoded outlives a change to jndenc's code.
    """
    programs = versions() if uses_jndenc else [ffmpeg.version(), av.__version__]
    text = json.dumps([content(clip), settings, programs])
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def remembered(folder, key, compute):
    """What `compute()` returns, which is stored as JSON in `folder`."""
    path = Path(folder, f"{key}.json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # An interrupted run must not leave half a file under the final name.
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(compute()))
        partial.replace(path)
    return json.loads(path.read_text())


def refresh(path, key, write):
    """Call `write()`, which makes the file `path`, unless that was last made under this key."""
    note = path.with_name(f".{path.name}.key")
    if path.exists() and note.exists() and note.read_text() == key:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    note.unlink(missing_ok=True)
    write()
    note.write_text(key)
