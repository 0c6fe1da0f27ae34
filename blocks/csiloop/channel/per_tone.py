"""A small matrix product on every subcarrier."""

import numpy as np

from csiloop.runtime import simd
from csiloop.runtime.arrays import Array, aligned_zeros
from csiloop.runtime.kernels import kernel


def per_tone_product(left: Array, right: Array) -> Array:
    """Return out[f, i, j, n] = sum over c of left[f, i, c, n] right[f, c, j, n].

    Both are complex64 with the last axis contiguous. The other axes may be transposed views,
    and `right` may have one frame that serves all.
    """
    num_frames, rows, inner, num_tones = left.shape
    right = np.broadcast_to(right, (num_frames, inner, right.shape[2], num_tones))
    product = np.empty((num_frames, rows, right.shape[2], num_tones), np.complex64)
    _multiply(left, right, aligned_zeros((rows + 1, inner, 2, simd.LANES)), product)
    return product


@kernel("complex64[4:] complex64[4:] -> float32[4] complex64[4]")
def _multiply(left: Array, right: Array, tile: Array, product: Array) -> None:
    num_frames, rows, inner, num_tones = left.shape
    for frame in range(num_frames):
        for tone in range(0, num_tones, simd.LANES):
            for i in range(rows):
                for c in range(inner):
                    simd.store_split(tile, (i, c, 0, 0), simd.load(left, (frame, i, c, tone)))
            for j in range(right.shape[2]):
                for c in range(inner):
                    simd.store_split(tile, (rows, c, 0, 0), simd.load(right, (frame, c, j, tone)))
                for i in range(rows):
                    summed = simd.splat(0j)
                    for c in range(inner):
                        summed += simd.load_split(tile, (i, c, 0, 0)) * simd.load_split(
                            tile, (rows, c, 0, 0)
                        )
                    simd.store(product, (frame, i, j, tone), summed)
