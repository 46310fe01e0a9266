"""Keep compiled kernels on disk. This uses numba's internals.

numba's cache needs one writable folder. This one also reads from read-only folders, such as those
of a container image, and saves what they lack in the first folder that is writable.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from numba.core import caching
from numba.core.runtime import rtsys

from jndenc.core import machine, system
from jndenc.core.stopwatch import timed

# The modules whose helpers are compiled into the kernels of others.
_INLINED = (
    "core/kernels/jit core/kernels/simd core/imaging/smoothing core/imaging/texture"
    " core/imaging/warp core/imaging/interpolation analysis/motion analysis/matching"
)
# A crash or a full disk may have left half a file.
_DAMAGED = EOFError, pickle.UnpicklingError


def _candidates() -> list[Path]:
    roots = list(map(Path, system.cache_folders()))
    configured = os.environ.get("NUMBA_CACHE_DIR")
    return [Path(configured, "jndenc"), *roots] if configured else roots


@functools.cache
def _roots() -> tuple[Path, ...]:
    """The folders to look in, which end with the first that is writable."""
    # The cache holds machine code, so it matters that no one else can change it.
    return tuple(machine.usable_caches(_candidates()))


@functools.cache
def _digest(*paths: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


@functools.cache
def _announce() -> None:
    """Explain the wait for the compiler. Being cached, this logs once in a process."""
    note = "set NUMBA_CACHE_DIR to a writable folder to keep them"
    if _roots() and os.access(_roots()[-1], os.W_OK):
        note = f"this happens once, and they are kept in {_roots()[-1]}"
    logging.getLogger("jndenc").info("compiling kernels for this processor; %s", note)


class _Locator:
    """Tells numba where a kernel belongs within any root, and when it is out of date."""

    def __init__(self, source: Path, line: int) -> None:
        self._source = source
        self._line = line

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self | None:
        line = function.__code__.co_firstlineno
        return cls(Path(file).absolute(), line) if os.path.isfile(file) else None

    def get_cache_path(self) -> str:
        # numba notices a change to a kernel's own file only, not to helpers from other files.
        package = Path(__file__).parents[2]
        inlined = _digest(*(package / f"{module}.py" for module in _INLINED.split()))
        # Two installations would otherwise replace each other's kernels.
        installation = hashlib.sha256(os.fsencode(self._source.parent)).hexdigest()[:12]
        return os.path.join(inlined, f"{self._source.parent.name}_{installation}")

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
        stamp = naming.locator.get_source_stamp()
        self._files = {
            folder: caching.IndexDataCacheFile(str(folder), naming.filename_base, stamp)
            for folder in folders
        }

    def load(self, key: Any) -> Any:
        for file in self._files.values():
            with contextlib.suppress(OSError, *_DAMAGED):
                if compiled := file.load(key):
                    return compiled
        _announce()
        return None

    def save(self, key: Any, data: Any) -> None:
        # If no folder takes it, the kernel still runs, and is compiled again next time.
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
        # numba would first import every library that it supports, even SciPy. That is slow, and
        # cached machine code needs only the runtime.
        rtsys.initialize(context)
        return self._load_overload(signature, context)
