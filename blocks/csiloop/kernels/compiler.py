"""Numba kernels that compile once, into Numba's on-disk cache."""

import contextlib
import functools
import logging
import re
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from csiloop.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("csiloop")
_TYPE_NAME = re.compile(r"(\w+)(?:\[(\d)(:?)\])?")
# The NumPy error model divides by zero without raising, which the kernels' guards rely on.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_OF_HELPERS = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}
_CACHED = "later runs load them from the cache"
_NOT_CACHED = "no cache can be written, so every run compiles until NUMBA_CACHE_DIR names a folder"
_loading = threading.Lock()


def _argument_types(names: str, *, readonly: bool) -> list[Any]:
    found = []
    for name, dimensions, strided in _TYPE_NAME.findall(names):
        kind = getattr(numba.types, name)
        if dimensions:
            kind = numba.types.Array(kind, int(dimensions), "A" if strided else "C", readonly)
        found.append(kind)
    return found


class Kernel:
    """A function that is compiled, or loaded from the cache, on first use."""

    def __init__(self, function: Callable[..., None], signature: str) -> None:
        self.function = function
        self._signature = signature
        self._compiled: Callable[..., None] | None = None

    def load(self) -> Callable[..., None]:
        # Dask runs several points at once, in threads.
        with _loading:
            self._compiled = self._compiled or self._compile(announce_compiling)
        return self._compiled

    def load_if_cached(self) -> bool:
        """Tell whether it is loaded now."""
        with _loading, contextlib.suppress(_NotCachedError):
            self._compiled = self._compiled or self._compile(_refuse_to_compile)
        return self._compiled is not None

    def cache(self) -> KernelCache | None:
        try:
            return KernelCache(self.function, _report_failed_write)
        except RuntimeError:
            return None

    def _compile(self, when_missing: Callable[[bool], None]) -> Callable[..., None]:
        read, written = self._signature.split("->")
        types = (*_argument_types(read, readonly=True), *_argument_types(written, readonly=False))
        compiled, cache = numba.njit(**_OPTIONS)(self.function), self.cache()
        compiled._cache = cache or compiled._cache
        listener = _WhenCompiling(lambda: when_missing(cache is not None))
        with event.install_listener("numba:compile", listener):
            compiled.compile(types)
        compiled.disable_compile()
        return cast(Callable[..., None], compiled)

    def __call__(self, *arguments: Any) -> None:
        (self._compiled or self.load())(*arguments)


class _NotCachedError(Exception):
    pass


class _WhenCompiling(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], None]) -> None:
        self._action, self._thread = action, threading.get_ident()

    def on_start(self, _: object) -> None:
        # Numba also tells of what a user's other threads compile.
        if threading.get_ident() == self._thread:
            self._action()

    def on_end(self, _: object) -> None:
        pass


def _refuse_to_compile(_has_cache: bool) -> None:
    raise _NotCachedError


def announce_compiling(has_cache: bool) -> None:
    _say_once(f"compiling kernels for this machine; {_CACHED if has_cache else _NOT_CACHED}")


def _report_failed_write(error: OSError) -> None:
    _say_once(f"saving the kernels failed ({error.strerror}); {_NOT_CACHED}")


@functools.cache
def _say_once(notice: str) -> None:
    _log.warning(notice)


def kernel(signature: str) -> Callable[[Callable[..., None]], Kernel]:
    """Declare a kernel: `"complex64[4] float32 -> float64[2]"`.

    Before the arrow come scalars and arrays that it only reads, after it the arrays that it
    writes. `[4]` is a contiguous array of four axes and `[4:]` one with any strides. A fixed
    signature lets it compile ahead of the first frame.
    """
    return lambda function: Kernel(function, signature)


def inlined(function: Function) -> Function:
    """Declare a helper that only kernels call. It counts no references, so it cannot allocate."""
    return cast(Function, numba.njit(**_OPTIONS, **_OF_HELPERS)(function))
