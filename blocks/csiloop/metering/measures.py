"""Each link's rate and errors, from the true channel."""

import math
from typing import Any

import numpy as np

from csiloop.arrays import Array, aligned_zeros
from csiloop.kernels import simd
from csiloop.kernels.compiler import inlined, kernel

NUM_MEASURES = 9
RATE, SIGNAL, DISTURBANCE, CHANNEL, ESTIMATE, ERROR, RESIDUAL, MISALIGNMENT, BEAM = range(
    NUM_MEASURES
)


def link_measures(response: Array, beams: Array, csit: Array) -> Array:
    """Return [frame, user, measure], each a mean over the subcarriers.

    With a_kj the sum over m of response[k, m] beams[j, m]: SIGNAL is |a_kk|^2, DISTURBANCE is 1
    plus the other |a_kj|^2, and RATE is log2(1 + SIGNAL / DISTURBANCE), eq. 6. All three are zero
    for a user without a beam. CHANNEL, ESTIMATE and ERROR are the squared norms of the response,
    the CSIT and their difference. RESIDUAL is that of the response's part orthogonal to the CSIT,
    and MISALIGNMENT is sin^2 of the angle between the two. BEAM is the beam's power.

    All arguments are [frame, user, antenna, subcarrier].
    """
    num_frames, num_users, num_antennas, _ = response.shape
    measures = np.zeros((num_frames, num_users, NUM_MEASURES))
    tile = simd.tile(simd.run_length(response.shape[3]) * 3 * num_users, num_antennas)
    sums = aligned_zeros((num_users, NUM_MEASURES, simd.LANES))
    present = np.ones(response.shape[3], np.float32)
    _measure(response, beams, csit, present, tile, sums, measures)
    return measures


@kernel("complex64[4] complex64[4] complex64[4] float32[1] -> float32[4] float32[3] float64[3]")
def _measure(
    response: Array,
    beams: Array,
    csit: Array,
    present: Array,
    tile: Array,
    sums: Array,
    measures: Array,
) -> None:
    num_frames, num_users, num_antennas, num_tones = response.shape
    # For each step of a run of tones, the tile has all the beams, channels and CSIT.
    height = 3 * num_users
    for frame in range(num_frames):
        for first in range(0, num_tones, simd.RUN * simd.LANES):
            steps = simd.steps_in_run(num_tones - first)
            for k in range(num_users):
                for m in range(num_antennas):
                    for step in range(steps):
                        place, row = (frame, k, m, first + step * simd.LANES), step * height + k
                        simd.put(tile, row, m, simd.load(beams, place))
                        simd.put(tile, row + num_users, m, simd.load(response, place))
                        simd.put(tile, row + 2 * num_users, m, simd.load(csit, place))
            for step in range(steps):
                noise = simd.load(present, (first + step * simd.LANES,))
                for k in range(num_users):
                    found = _of_one_user(tile, step * height, k, num_users, num_antennas, noise)
                    for index in range(len(found)):
                        summed = simd.load(sums, (k, index, 0)) + found[index]
                        simd.store(sums, (k, index, 0), summed)
        for k in range(num_users):
            for index in range(NUM_MEASURES):
                measures[frame, k, index] = simd.total(simd.load(sums, (k, index, 0))) / num_tones
                simd.store(sums, (k, index, 0), simd.splat(0.0))
            if measures[frame, k, BEAM] == 0:
                measures[frame, k, DISTURBANCE] = 0


@inlined
def _of_one_user(
    tile: Array, top: int, k: int, num_users: int, num_antennas: int, noise: Any
) -> tuple[Any, ...]:
    """Return the measures from the tile's rows from `top` on."""
    true_row, estimate_row = top + num_users + k, top + 2 * num_users + k
    channel = estimate = error = residual = interference = signal = beam = simd.splat(0.0)
    overlap = simd.splat(0j)
    for m in range(num_antennas):
        true, known = simd.get(tile, true_row, m), simd.get(tile, estimate_row, m)
        beam += simd.abs2(simd.get(tile, top + k, m))
        channel += simd.abs2(true)
        estimate += simd.abs2(known)
        error += simd.abs2(known - true)
        overlap += simd.conj(known) * true
    # The part off the estimate's line, since 1 - cos^2 would cancel in float32.
    overlap *= 1.0 / simd.maximum(estimate, 1e-37)
    for m in range(num_antennas):
        along = simd.get(tile, estimate_row, m) * overlap
        residual += simd.abs2(simd.get(tile, true_row, m) - along)
    # Four beams share each load. Past the last, it is just done again.
    last = num_users - 1
    for a in range(0, num_users, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        gain_a = gain_b = gain_c = gain_d = simd.splat(0j)
        for m in range(num_antennas):
            true = simd.get(tile, true_row, m)
            gain_a = simd.add_product(gain_a, true, simd.get(tile, top + a, m))
            gain_b = simd.add_product(gain_b, true, simd.get(tile, top + b, m))
            gain_c = simd.add_product(gain_c, true, simd.get(tile, top + c, m))
            gain_d = simd.add_product(gain_d, true, simd.get(tile, top + d, m))
        gains = (gain_a, gain_b, gain_c, gain_d)
        for index in range(4):
            if a + index == k:
                signal = simd.abs2(gains[index])
            elif a + index <= last:
                interference += simd.abs2(gains[index])
    rate = simd.log1p(signal / (interference + 1.0)) * (1 / math.log(2))
    misalignment = residual / simd.maximum(channel, 1e-37)
    return (
        rate,
        signal,
        interference + noise,
        channel,
        estimate,
        error,
        residual,
        misalignment,
        beam,
    )
