"""How kernels are compiled: cached on disk, and free of the GIL so that threads can run them."""

import functools
import glob
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from qec_insitu.errors import warn
from qec_insitu.sources import CodeDigests

Function = TypeVar("Function", bound=Callable[..., Any])

CHECKED = os.environ.get("QEC_INSITU_CHECKED_KERNELS", "0") not in ("", "0")
"""For finding a kernel's bugs: every index is checked, and `simd` gives plain loops. It is many times slower."""

LANES = 64
"""How many independent rows a kernel lays side by side."""

_REORDERING = {"reassoc", "contract", "nsz", "arcp"}
"""LLVM's fast-math flags that allow regrouping. Those that assume there is no infinity or NaN are left out."""

_DIGESTS = CodeDigests()
"""Files are read as their kernels are imported, so that a later update does not mislabel the code that is running."""
_STAMP_DIGITS = 12
"""Few, since Windows limits the length of a path."""
_NO_PLACE = "Set NUMBA_CACHE_DIR to a writable folder."


def kernel(function: Function) -> Function:
    """Compiles a function with strict floating point."""
    return _cached(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compiles a function whose sums may be reordered, which its loops need to run on vector units."""
    return _cached(function, fastmath=_REORDERING)


def lean_kernel(function: Function) -> Function:
    """As `vector_kernel`, for a function that makes no array. It counts no references, so its calls cost little."""
    return _cached(function, fastmath=_REORDERING, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """As `lean_kernel`, for one that only other kernels call. It lacks the code that unpacks Python's arguments."""
    return _cached(function, fastmath=_REORDERING, _nrt=False, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """Compiles a function into its callers, so that it does not stop their loops from being vectorized."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def _cached(function: Function, fastmath: object, **options: Any) -> Function:
    """The cache only saves time, so no trouble with it may stop the work."""
    options |= {"fastmath": fastmath, "boundscheck": CHECKED, "no_cfunc_wrapper": True}  # No kernel is called from C.
    compiler = partial(numba.njit, nogil=True, error_model="numpy", **options)
    compiled = compiler()(function)
    if compiled is function:  # NUMBA_DISABLE_JIT is set.
        return function
    try:
        _enable_cache(compiled, function)
    except RuntimeError:
        _warn_of_no_cache(_NO_PLACE)
    except Exception:  # A cache that might hold older code is worse than none.
        _warn_of_no_cache(f"This release does not know the cache of Numba {numba.__version__}.")
    else:
        return cast(Function, compiled)
    return cast(Function, compiler()(function))


def _enable_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Numba dates a kernel by its own file alone, though callees and constants of other files are compiled into it.

    So the cache's files are named for all those sources. A stamp within them would not do: Numba writes its index
    before the code, and a full disk between the two would leave the old code under the new stamp.
    """
    name = function.__qualname__
    stamp = _stamp(function.__module__)
    function.__qualname__ = f"{name}{'_checked' * CHECKED}-{stamp}"  # Numba names the files after this.
    try:
        compiled.enable_caching()
    finally:
        function.__qualname__ = name
    cache = compiled._cache  # noqa: SLF001 (nothing public shows the files' names)
    kernel_name, found, _ = cache._impl.filename_base.partition(stamp)  # noqa: SLF001
    if not found:
        raise LookupError("the cache's files are not named for their sources")
    cache.load_overload = partial(_load_or_tell, cache)
    cache.save_overload = partial(_save, cache, kernel_name, stamp)


@functools.cache
def _stamp(module: str) -> str:
    return _DIGESTS.digest(sys.modules[module])[:_STAMP_DIGITS]


@functools.cache
def _warn_of_no_cache(advice: str) -> None:
    warn(f"compiled code cannot be kept, so each run starts slowly. {advice}")


def _load_or_tell(cache: Any, signature: Any, context: Any) -> Any:
    loaded = _load(cache, signature, context)
    if loaded is None:
        _tell_of_compiling()
    return loaded


@functools.cache
def _tell_of_compiling() -> None:
    """Once, and like a progress bar only on a terminal."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("Compiling for this machine. That takes some seconds, and is kept for later runs.", file=sys.stderr)


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """None if the kernel must be compiled. A damaged cache is emptied, so that it can be filled again."""
    with suppress(Exception):
        return _load_quickly(cache, signature, context)
    with suppress(Exception):
        return type(cache).load_overload(cache, signature, context)
    with suppress(Exception):
        cache.flush()
    return None


def _load_quickly(cache: Any, signature: Any, context: Any) -> Any:
    """Before it reads its cache, Numba loads its whole compiler and SciPy's BLAS: a third of a short command.

    Cached code needs only the runtime. That is not public API, so it may fail where the usual way works.
    """
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    return cache._load_overload(signature, context)  # noqa: SLF001 (the public call loads the compiler)


def _save(cache: Any, kernel_name: str, stamp: str, signature: Any, result: Any) -> None:
    """It also removes the kernel's files that were compiled from other sources."""
    with suppress(Exception):
        for path in Path(cache.cache_path).glob(f"{glob.escape(kernel_name)}*.nb[ci]"):
            if stamp not in path.name:
                path.unlink()
    try:
        type(cache).save_overload(cache, signature, result)
    except Exception:
        _warn_of_no_cache(_NO_PLACE)
