"""The small matrix products of the signal path."""

import numpy as np

from csiloop.arrays import Array, aligned_empty, as_complex64
from csiloop.kernels import simd
from csiloop.kernels.compiler import kernel


def apply_matrix(frames: Array, matrix: Array) -> Array:
    """Multiply the last axis of `frames` [..., a] by `matrix` [a, b], in complex64.

    BLAS is slower at these sizes. It also rounds differently for different numbers of rows, which
    would let the batch size flip a quantiser's decision.
    """
    rows = as_complex64(frames).reshape(-1, matrix.shape[0])
    product = aligned_empty((len(rows), matrix.shape[1]))
    _multiply_rows(rows, as_complex64(matrix), product)
    return product.reshape(*frames.shape[:-1], matrix.shape[1])


@kernel("complex64[2] complex64[2] -> complex64[2]")
def _multiply_rows(rows: Array, matrix: Array, product: Array) -> None:
    last = len(rows) - 1
    # Four rows share each load of the matrix. Past the end, the last row is just done again.
    for a in range(0, len(rows), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        row_a, row_b, row_c, row_d = rows[a], rows[b], rows[c], rows[d]
        for column in range(0, matrix.shape[1], simd.LANES):
            sum_a = sum_b = sum_c = sum_d = simd.splat(0j)
            for inner in range(matrix.shape[0]):
                entries = simd.load(matrix, (inner, column))
                sum_a = simd.add_product(sum_a, entries, row_a[inner])
                sum_b = simd.add_product(sum_b, entries, row_b[inner])
                sum_c = simd.add_product(sum_c, entries, row_c[inner])
                sum_d = simd.add_product(sum_d, entries, row_d[inner])
            simd.store(product, (a, column), sum_a)
            simd.store(product, (b, column), sum_b)
            simd.store(product, (c, column), sum_c)
            simd.store(product, (d, column), sum_d)


def per_tone_product(left: Array, right: Array) -> Array:
    """Return out[f, i, j, n] = sum over c of left[f, i, c, n] right[f, c, j, n].

    Both are complex64 with the last axis contiguous. The other axes may be transposed views,
    and `right` may have one frame that serves all.
    """
    num_frames, rows, inner, num_tones = left.shape
    right = np.broadcast_to(right, (num_frames, inner, right.shape[2], num_tones))
    product = aligned_empty((num_frames, rows, right.shape[2], num_tones))
    _multiply_per_tone(left, right, simd.tile(rows + 1, inner), product)
    return product


@kernel("complex64[4:] complex64[4:] -> float32[4] complex64[4]")
def _multiply_per_tone(left: Array, right: Array, tile: Array, product: Array) -> None:
    num_frames, rows, inner, num_tones = left.shape
    for frame in range(num_frames):
        for tone in range(0, num_tones, simd.LANES):
            for i in range(rows):
                for c in range(inner):
                    simd.put(tile, i, c, simd.load(left, (frame, i, c, tone)))
            for j in range(right.shape[2]):
                for c in range(inner):
                    simd.put(tile, rows, c, simd.load(right, (frame, c, j, tone)))
                for i in range(rows):
                    summed = simd.splat(0j)
                    for c in range(inner):
                        summed = simd.add_product(
                            summed, simd.get(tile, i, c), simd.get(tile, rows, c)
                        )
                    simd.store(product, (frame, i, j, tone), summed)
