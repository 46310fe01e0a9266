"""Keep compiled kernels on disk. This uses numba's internals.

numba's own cache wants one writable folder. Here a kernel is also found in a folder that is
read-only, as in a container image, and what is missing there is kept in the next one.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from numba.core import caching
from numba.core.runtime import rtsys

from jndenc.core.stopwatch import timed

# The modules whose helpers are compiled into the kernels of others.
_INLINED = (
    "core/kernels/jit core/kernels/simd core/imaging/smoothing core/imaging/texture"
    " core/imaging/warp core/imaging/interpolation analysis/motion analysis/matching"
)
# A crash or a full disk may have left half a file.
_DAMAGED = EOFError, pickle.UnpicklingError


def _user_id() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


def _candidates() -> list[Path]:
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [Path(user, "jndenc"), Path(tempfile.gettempdir(), f"jndenc-{_user_id()}")]
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return [Path(chosen, "jndenc"), *roots] if chosen else roots


def _is_trusted(root: Path) -> bool:
    """The cache holds machine code, so it must be this user's, or one that only root can change."""
    facts = root.stat()
    open_to_others = facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return facts.st_uid == _user_id() or (facts.st_uid == 0 and not open_to_others)


@functools.cache
def _roots() -> tuple[Path, ...]:
    """The folders to look in, which end with the first that is writable."""
    found = []
    for root in _candidates():
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_trusted(root):
                found.append(root)
                if os.access(root, os.W_OK):
                    break
    return tuple(found)


@functools.cache
def _digest(*paths: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


@functools.cache
def _announce() -> None:
    note = "set NUMBA_CACHE_DIR to a writable folder to keep them"
    if _roots() and os.access(_roots()[-1], os.W_OK):
        note = f"this happens once, and they are kept in {_roots()[-1]}"
    logging.getLogger("jndenc").info("compiling kernels for this processor; %s", note)


class _Locator:
    """Tells numba where a kernel belongs within any root, and when it is out of date."""

    def __init__(self, source: Path, line: int) -> None:
        self._source, self._line = source, line

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self | None:
        line = function.__code__.co_firstlineno
        return cls(Path(file).absolute(), line) if os.path.isfile(file) else None

    def get_cache_path(self) -> str:
        # numba notices a change to a kernel's own file only, not to helpers from other files.
        inlined = _digest(*(Path(__file__).parents[2] / f"{n}.py" for n in _INLINED.split()))
        # Two installations would otherwise replace each other's kernels.
        place = hashlib.sha256(os.fsencode(self._source.parent)).hexdigest()[:12]
        return os.path.join(inlined, f"{self._source.parent.name}_{place}")

    def get_source_stamp(self) -> str:
        return _digest(self._source)

    def get_disambiguator(self) -> str:
        return str(self._line)

    def ensure_cache_path(self) -> None:
        """`_Files` makes the folder, once it has chosen a root."""


class _Naming(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Files:
    """One kernel's files in all roots, in place of numba's `IndexDataCacheFile`."""

    def __init__(self, naming: _Naming) -> None:
        folders = [root / naming.locator.get_cache_path() for root in _roots()]
        identity = naming.filename_base, naming.locator.get_source_stamp()
        self._files = {f: caching.IndexDataCacheFile(str(f), *identity) for f in folders}

    def load(self, key: Any) -> Any:
        for file in self._files.values():
            with contextlib.suppress(OSError, *_DAMAGED):
                if found := file.load(key):
                    return found
        _announce()
        return None

    def save(self, key: Any, data: Any) -> None:
        # Without its cache a kernel still runs.
        for folder, file in self._files.items():
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                try:
                    file.save(key, data)
                except _DAMAGED:
                    file.flush()
                    file.save(key, data)
                return

    def flush(self) -> None:
        for file in self._files.values():
            with contextlib.suppress(OSError):
                file.flush()


class KernelCache(caching.FunctionCache):
    """Raises RuntimeError for a function that has no source file."""

    _impl_class = _Naming

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self._impl)

    @timed("loading kernels")
    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that it can compile, SciPy too. Machine code needs only this.
        rtsys.initialize(context)
        return self._load_overload(signature, context)
