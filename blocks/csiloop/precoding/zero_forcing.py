"""Zero-forcing beams, plain or regularised, that stay exact on singular estimates."""

import math

import numpy as np

from csiloop.arrays import Array, aligned_empty, aligned_zeros
from csiloop.kernels import simd
from csiloop.kernels.compiler import inlined, kernel
from csiloop.precoding.singular import mend_beams

# 1 / sin^2 of a user's angle to the others. Past this, float32 would leak more than -90 dB.
_MAX_CONDITION = 1e5


def zero_forcing_beams(csit: Array, served: Array, power: float, ridge: float = 0.0) -> Array:
    """Return beams [frame, user, antenna, subcarrier] that share `power` equally.

    Beam k is orthogonal to the other served users' estimates, in the sense that
    sum over m of csit[j, m] beam[k, m] is zero, and as close to user k's own as that allows. If the
    own estimate has no component there, it is the antenna axis that keeps the most, projected.

    Args:
        csit: [frame, user, antenna, subcarrier], complex64.
        served: [frame, user], uint8. At most M in a frame. The others get zero beams.
        ridge: with S users served, the beams follow H^H (H H^H + S ridge I)^-1.
    """
    num_frames, _, num_antennas, num_tones = csit.shape
    most = int(np.count_nonzero(served, axis=1).max())
    beams = (aligned_empty if served.all() else aligned_zeros)(csit.shape, np.complex64)
    conditions = np.empty((num_frames, num_tones), np.float32)
    # Regularising is zero forcing with one more, virtual, antenna for each user.
    run = simd.run_length(num_tones)
    vectors = simd.tile(run * most, num_antennas + (most if ridge else 0))
    overlaps, scales = simd.tile(most, most), simd.tile(run, most)
    users = np.empty(most, np.int64)
    _gram_schmidt(csit, served, power, ridge, users, vectors, overlaps, scales, conditions, beams)
    # Written so that NaN counts as ill-conditioned.
    if not conditions.max() < _MAX_CONDITION:
        doubtful = np.argwhere(~(conditions < _MAX_CONDITION))
        mend_beams(csit, served, power, ridge, doubtful, beams)
    return beams


@kernel(
    "complex64[4] uint8[2] float32 float32 -> "
    "int64[1] float32[4] float32[4] float32[4] float32[2] complex64[4]"
)
def _gram_schmidt(
    csit: Array,
    served: Array,
    power: float,
    ridge: float,
    users: Array,
    vectors: Array,
    overlaps: Array,
    scales: Array,
    conditions: Array,
    beams: Array,
) -> None:
    """`vectors` holds the conjugated estimates, with a matrix for each step of a run of tones."""
    num_frames, num_users, num_antennas, num_tones = csit.shape
    most = len(users)
    size = num_antennas + (most if ridge else 0)
    for frame in range(num_frames):
        count = 0
        for user in range(num_users):
            if served[frame, user]:
                users[count], count = user, count + 1
        for first in range(0, num_tones, simd.RUN * simd.LANES):
            steps = simd.steps_in_run(num_tones - first)
            for k in range(count):
                for m in range(num_antennas):
                    for step in range(steps):
                        entry = simd.load(csit, (frame, users[k], m, first + step * simd.LANES))
                        simd.put(vectors, step * most + k, m, simd.conj(entry))
            for step in range(steps):
                top, condition = step * most, simd.splat(0.0)
                for k in range(count):
                    for m in range(num_antennas, size):
                        virtual = math.sqrt(count * ridge) * (m - num_antennas == k)
                        simd.put(vectors, top + k, m, simd.splat(complex(virtual)))
                    _orthogonalise(vectors, top, k, size, overlaps)
                for k in range(count - 1, -1, -1):
                    _substitute_back(vectors, top, k, count, size, overlaps)
                    radiated = _energy(vectors, top + k, 0, num_antennas)
                    scale = simd.sqrt(power / count / radiated)
                    simd.put(scales, step, k, simd.make_complex(scale, scale))
                    whole = radiated + _energy(vectors, top + k, num_antennas, size)
                    # The second term is NaN for a beam of no length, and otherwise nothing.
                    condition += whole * simd.imag(simd.get(overlaps, k, k)) + scale * 0.0
                simd.store(conditions, (frame, first + step * simd.LANES), condition)
            for k in range(count):
                for m in range(num_antennas):
                    for step in range(steps):
                        scale = simd.real(simd.get(scales, step, k))
                        beam = simd.get(vectors, step * most + k, m) * scale
                        simd.store(beams, (frame, users[k], m, first + step * simd.LANES), beam)


@inlined
def _orthogonalise(vectors: Array, top: int, k: int, size: int, overlaps: Array) -> None:
    """Turn h_k into q_k, and fill row k of `overlaps`.

    Its diagonal holds 1 / |q_k|^2 and |h_k|^2 as its two parts.
    """
    energy = _energy(vectors, top + k, 0, size)
    for j in range(k):
        overlap = simd.splat(0j)
        for m in range(size):
            overlap += simd.conj(simd.get(vectors, top + j, m)) * simd.get(vectors, top + k, m)
        weight = overlap * (0.0 - simd.real(simd.get(overlaps, j, j)))
        simd.put(overlaps, k, j, simd.conj(weight))
        for m in range(size):
            rest = simd.add_product(
                simd.get(vectors, top + k, m), simd.get(vectors, top + j, m), weight
            )
            simd.put(vectors, top + k, m, rest)
    simd.put(overlaps, k, k, simd.make_complex(1.0 / _energy(vectors, top + k, 0, size), energy))


@inlined
def _substitute_back(
    vectors: Array, top: int, k: int, count: int, size: int, overlaps: Array
) -> None:
    """Turn q_k into the dual vector of h_k. The later rows hold theirs already."""
    inverse = simd.real(simd.get(overlaps, k, k))
    for m in range(size):
        dual = simd.get(vectors, top + k, m) * inverse
        for j in range(k + 1, count):
            dual = simd.add_product(dual, simd.get(vectors, top + j, m), simd.get(overlaps, j, k))
        simd.put(vectors, top + k, m, dual)


@inlined
def _energy(vectors: Array, k: int, first: int, end: int) -> Array:
    summed: Array = simd.splat(0.0)
    for m in range(first, end):
        summed += simd.abs2(simd.get(vectors, k, m))
    return summed
