"""The one way that kernels are compiled: without the GIL, and cached on disk."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from jndenc.core.kernels.kernel_cache import KernelCache
from jndenc.core.kernels.linking import ForInlining, ForRunning

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """Compile `function` on first use."""
    compiled = numba.njit(pipeline_class=ForRunning, **_OPTIONS)(function)
    # A function without a source file cannot be cached.
    with contextlib.suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a function that only kernels call.

    Helpers allocate nothing, so they skip the atomic reference counts on array arguments.
    """
    inlined = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": ForInlining}
    return cast(F, numba.njit(_nrt=False, **inlined, **_OPTIONS)(function))


@helper
def bit_length(value: int) -> int:
    """`int.bit_length` of a non-negative number, which numba lacks."""
    bits = 0
    while value >> bits:
        bits += 1
    return bits
