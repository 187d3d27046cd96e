"""How kernels are compiled: cached on disk, and free of the GIL so that threads can run them."""

import functools
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba

from qec_insitu.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 64
"""How many independent rows a kernel lays side by side."""

_REORDERING = {"reassoc", "contract", "nsz", "arcp"}
"""LLVM's fast-math flags that allow regrouping. Those that assume there is no infinity or NaN are left out."""


def kernel(function: Function) -> Function:
    """Compiles a function with strict floating point."""
    return _cached(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compiles a function whose sums may be reordered, which its loops need to run on vector units."""
    return _cached(function, fastmath=_REORDERING)


def lean_kernel(function: Function) -> Function:
    """As `vector_kernel`, for a function that makes no array. It counts no references, so its calls cost little."""
    return _cached(function, fastmath=_REORDERING, _nrt=False)


def inlined(function: Function) -> Function:
    """Compiles a function into its callers, so that it does not stop their loops from being vectorized."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def _cached(function: Function, fastmath: object, **options: Any) -> Function:
    """The cache only saves time, so no trouble with it may stop the work."""
    compiler = partial(numba.njit, nogil=True, error_model="numpy", fastmath=fastmath, **options)
    try:
        compiled = compiler(cache=True)(function)
    except RuntimeError:
        _warn_of_no_cache()
        return cast(Function, compiler()(function))
    cache: Any = getattr(compiled, "_cache", None)
    if hasattr(cache, "load_overload"):
        cache.load_overload = partial(_load, cache)
        cache.save_overload = partial(_save, cache)
    return cast(Function, compiled)


@functools.cache
def _warn_of_no_cache() -> None:
    warn("compiled code cannot be kept, so each run starts slowly. Set NUMBA_CACHE_DIR to a writable folder.")


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """None if the kernel must be compiled. A damaged cache is emptied, so that it can be filled again."""
    with suppress(Exception):
        return _load_quickly(cache, signature, context)
    with suppress(Exception):
        return type(cache).load_overload(cache, signature, context)
    with suppress(OSError):
        cache.flush()
    return None


def _load_quickly(cache: Any, signature: Any, context: Any) -> Any:
    """Before it reads its cache, Numba loads its whole compiler and SciPy's BLAS: a third of a short command.

    Cached code needs only the runtime. That is not public API, so it may fail where the usual way works.
    """
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    return cache._load_overload(signature, context)  # noqa: SLF001 (the public call loads the compiler)


def _save(cache: Any, signature: Any, result: Any) -> None:
    try:
        type(cache).save_overload(cache, signature, result)
    except Exception:
        _warn_of_no_cache()
