"""Each subband's best precoder, which is what the search then tries to describe."""

import numpy as np

from csiloop.arrays import Array, aligned_empty, as_complex64
from csiloop.kernels import simd
from csiloop.kernels.compiler import kernel

_ITERATIONS = 2


def subband_directions(channel: Array, members: Array) -> Array:
    """From [row, port, subcarrier] to unit precoders [row, port, subband].

    They come by power iteration from the mean, and every tone counts alike, however strong.

    Args:
        members: [subband, subcarrier], 1 where the tone belongs.
    """
    subbands, tones = np.nonzero(members)
    ends = np.searchsorted(subbands, np.arange(len(members) + 1))
    num_vectors, num_ports = -(-int(np.diff(ends).max()) // simd.LANES), channel.shape[1]
    gathered = aligned_empty((num_ports, num_vectors * simd.LANES))
    directions = np.empty((len(channel), num_ports, len(members)), np.complex64)
    tile = simd.tile(num_vectors, num_ports + 1)
    _iterate(as_complex64(channel), np.ascontiguousarray(tones), ends, gathered, tile, directions)
    return directions


@kernel("complex64[3] int64[1] int64[1] -> complex64[2] float32[4] complex64[3]")
def _iterate(
    channel: Array, tones: Array, ends: Array, gathered: Array, tile: Array, directions: Array
) -> None:
    """The tile holds the subband's unit tones, and after the last port their weights in the sum."""
    num_rows, num_ports, _ = channel.shape
    for row in range(num_rows):
        for subband in range(len(ends) - 1):
            first, count = ends[subband], ends[subband + 1] - ends[subband]
            num_vectors = (count + simd.LANES - 1) // simd.LANES
            # Most subbands are whole vectors side by side, and need no gathering.
            is_plain = tones[first + count - 1] - tones[first] < count and count % simd.LANES == 0
            for port in range(0 if is_plain else num_ports):
                for place in range(count):
                    gathered[port, place] = channel[row, port, np.uint64(tones[first + place])]
                for place in range(count, num_vectors * simd.LANES):
                    gathered[port, place] = 0
            for vector in range(num_vectors):
                energy, place = simd.splat(0.0), vector * simd.LANES
                for port in range(num_ports):
                    if is_plain:
                        entry = simd.load(channel, (row, port, tones[first] + place))
                    else:
                        entry = simd.load(gathered, (port, place))
                    simd.put(tile, vector, port, entry)
                    energy += simd.abs2(entry)
                scale = 1.0 / simd.maximum(simd.sqrt(energy), 1e-30)
                for port in range(num_ports):
                    simd.put(tile, vector, port, simd.get(tile, vector, port) * scale)
                simd.put(tile, vector, num_ports, simd.splat(1 + 0j))
            for iteration in range(_ITERATIONS + 1):
                length = 0.0
                for port in range(num_ports):
                    summed = simd.splat(0j)
                    for vector in range(num_vectors):
                        weight = simd.get(tile, vector, num_ports)
                        summed = simd.add_product(summed, simd.get(tile, vector, port), weight)
                    real, imaginary = simd.total(simd.real(summed)), simd.total(simd.imag(summed))
                    directions[row, port, subband] = complex(real, -imaginary)
                    length += real * real + imaginary * imaginary
                for port in range(num_ports):
                    if length > 1e-12:
                        directions[row, port, subband] *= np.float32(1 / np.sqrt(length))
                    else:
                        # The tones' phases are arbitrary, so they may cancel.
                        directions[row, port, subband] = channel[
                            row, port, tones[first]
                        ].conjugate()
                for vector in range(num_vectors if iteration < _ITERATIONS else 0):
                    overlap = simd.splat(0j)
                    for port in range(num_ports):
                        overlap += simd.get(tile, vector, port) * directions[row, port, subband]
                    simd.put(tile, vector, num_ports, simd.conj(overlap))
