"""The cores and the memory that this process may use. A container may allow less than it shows."""

import contextlib
import functools
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from jndenc.core import system
from jndenc.core.errors import UsageError

THREADS_VARIABLE = "JNDENC_THREADS"
_MOST_THREADS = 1024
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of our control group and of those around it, whose limits all hold."""
    lines = []
    with contextlib.suppress(OSError):
        lines = _OWN_GROUPS.read_text(encoding="utf-8", errors="replace").splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        # Version 2 has one tree for all controllers, and names none.
        if not controllers or controller in controllers.split(","):
            top = _GROUPS / controller if controllers else _GROUPS
            own = Path(name.strip("/"))
            yield from (top / group for group in (own, *own.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """Those in a group's files; none if they set no limit, which they write as "max" or -1."""
    try:
        text = " ".join((group / name).read_text(encoding="ascii") for name in names)
        numbers = [int(word) for word in text.split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


@functools.cache
def _quotas() -> list[int]:
    """The limits on CPU time, in whole cores."""
    found = (
        _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for group in _groups("cpu")
    )
    return [math.ceil(quota / period) for quota, period in filter(None, found)]


def usable_cores() -> int:
    return min([system.visible_cores(), *_quotas()])


@functools.cache
def usable_memory() -> float:
    """In bytes; infinite if the system does not tell."""
    limits = [system.installed_memory() or math.inf]
    for group in _groups("memory"):
        limits += _numbers(group, "memory.max") + _numbers(group, "memory.limit_in_bytes")
    return min(limits)


def wanted_threads() -> int | None:
    """The number that the user has set, if any. As in ffmpeg's -threads, 0 sets none."""
    text = os.environ.get(THREADS_VARIABLE, "").strip() or "0"
    is_number = text.isascii() and text.isdigit() and len(text) < 10
    if not is_number or int(text) > _MOST_THREADS:
        raise UsageError(
            f"{THREADS_VARIABLE} is {text!r}; give a whole number up to {_MOST_THREADS}, "
            "or unset it to use every core"
        )
    return int(text) or None


def usable_caches(candidates: Iterable[str | Path]) -> list[Path]:
    """The folders that can be trusted, made if need be, up to the first that is writable."""
    folders = []
    for folder in map(Path, candidates):
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if system.is_trusted(folder):
                folders.append(folder)
                if os.access(folder, os.W_OK):
                    break
    return folders
