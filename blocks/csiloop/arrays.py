"""The array type of every port, and small helpers on such arrays."""

import ctypes
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]

_CACHE_LINE_BYTES = 64


def as_complex64(array: Array) -> Array:
    """Return `array` as contiguous complex64, copying only if it must."""
    return np.ascontiguousarray(array, dtype=np.complex64)


def energies(values: Array) -> Array:
    """Return |value|^2, without the root that `abs` takes."""
    return values.real**2 + values.imag**2


def phases(values: Array) -> Array:
    """Return value / |value|, and 1 for zero."""
    sizes = np.abs(values)
    return np.where(sizes > 1e-20, values / np.maximum(sizes, 1e-20), 1)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.complex64) -> Array:
    """Return an array that starts on a cache line, so that no vector of a kernel straddles two."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE_BYTES, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % _CACHE_LINE_BYTES
    return np.ndarray(shape, dtype, raw, start)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """The same, as scratch space that a kernel reads first."""
    zeros = aligned_empty(shape, dtype)
    zeros.fill(0)
    return zeros
