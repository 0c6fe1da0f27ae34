"""Integer fields to packed bits and back."""

import numpy as np
from numpy.typing import ArrayLike

from csiloop.errors import InputError
from csiloop.runtime.arrays import Array


def pack_bits(values: ArrayLike, widths: ArrayLike, lsb_first: bool = False) -> Array:
    """Pack fields [..., field] of `widths` [field] bits, 0 to 62, into bytes [..., byte].

    Fields follow each other without gaps, and zeros fill the last byte.

    Args:
        lsb_first: start each field and each byte at its lowest bit, as 802.11 does.

    >>> pack_bits([5, 1], [3, 2])
    array([168], dtype=uint8)
    """
    fields, sizes = np.asarray(values).astype(np.int64), np.asarray(widths, np.int64)
    owners, shifts = _layout(sizes, lsb_first)
    if fields.shape[-1:] != sizes.shape or np.any(fields >> sizes):
        raise InputError("pack_bits needs one value for each width, from 0 to 2**width - 1")
    bits = ((fields[..., owners] >> shifts) & 1).astype(np.uint8)
    return np.packbits(bits, axis=-1, bitorder="little" if lsb_first else "big")


def unpack_bits(packed: Array, widths: ArrayLike, lsb_first: bool = False) -> Array:
    """The reverse of `pack_bits`.

    >>> unpack_bits(np.array([168], np.uint8), [3, 2])
    array([5, 1])
    """
    sizes = np.asarray(widths, np.int64)
    _, shifts = _layout(sizes, lsb_first)
    if 8 * packed.shape[-1] < len(shifts):
        raise InputError(f"{packed.shape[-1]} bytes do not hold {len(shifts)} bits")
    bits = np.unpackbits(packed, -1, len(shifts), "little" if lsb_first else "big")
    fields = np.zeros((*packed.shape[:-1], len(sizes)), np.int64)
    if len(shifts):
        starts = (np.cumsum(sizes) - sizes)[sizes > 0]
        fields[..., sizes > 0] = np.add.reduceat(bits << shifts, starts, axis=-1)
    return fields


def _layout(widths: Array, lsb_first: bool) -> tuple[Array, Array]:
    """For each bit of the message, its field and its place within that field."""
    if widths.ndim != 1 or np.any((widths < 0) | (widths > 62)):
        raise InputError("bit widths must be a list of integers from 0 to 62")
    owners = np.repeat(np.arange(len(widths)), widths)
    from_top = np.cumsum(widths)[owners] - 1 - np.arange(len(owners))
    return owners, widths[owners] - 1 - from_top if lsb_first else from_top
