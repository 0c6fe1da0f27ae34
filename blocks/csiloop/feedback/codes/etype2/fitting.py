"""Turning each subband's phase until few coefficients describe the band."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csiloop.arrays import Array, as_complex64
from csiloop.feedback.codes.etype2.format import EnhancedTypeTwoFormat
from csiloop.feedback.codes.etype2.sparse import keep_largest
from csiloop.kernels import simd
from csiloop.kernels.compiler import inlined, kernel


@dataclass(frozen=True)
class Fit:
    """What is kept for each start, with every layer's strongest coefficient moved to delay 0.

    Attributes:
        weights: [start, layer, 2 L, subband], turned to suit the coefficients.
        coefficients: [start, layer, 2 L, M], zero where nothing is kept.
        delays: [start, layer, M], rising.
        i15: [start], the window that the layers share.
        matches: [start], the squared cosines that the coefficients give, summed.
    """

    weights: Array
    coefficients: Array
    delays: Array
    i15: Array
    matches: Array


def fit(code: EnhancedTypeTwoFormat, weights: Array, total: int, rounds: int) -> Fit:
    """Keep the `total` largest coefficients and turn the subbands to suit them, so many times."""
    num_starts, rank, num_rows, size = weights.shape
    found = Fit(
        np.array(weights, np.complex64, order="C"),
        np.empty((num_starts, rank, num_rows, code.num_delays), np.complex64),
        np.empty((num_starts, rank, code.num_delays), np.int64),
        np.empty(num_starts, np.int64),
        np.empty(num_starts, np.float32),
    )
    limits = np.array([code.window, code.num_allowed_in_layer, total])
    powers, worth = (np.empty((rank, count), np.float32) for count in (num_rows * size, size))
    _fit(
        as_complex64(code.delay_basis),
        limits,
        rounds,
        np.empty(weights.shape[1:], np.complex64),
        powers,
        worth,
        *vars(found).values(),
    )
    return found


@inlined
def _transform(weights: Array, basis: Array, coefficients: Array) -> None:
    """From [2 L, subband] to [2 L, delay], two rows at a time."""
    for row in range(0, len(weights), 2):
        for delay in range(0, len(basis), simd.LANES):
            first = second = simd.splat(0j)
            for subband in range(len(basis)):
                turns = simd.conj(simd.load(basis, (subband, delay)))
                first += turns * weights[row, subband]
                second += turns * weights[row + 1, subband]
            simd.store(coefficients, (row, delay), first)
            simd.store(coefficients, (row + 1, delay), second)


@inlined
def _turn(weights: Array, basis: Array, kept: Array, delays: Array) -> Any:
    """Bring each subband of [2 L, subband] into phase with what is kept. Return their match."""
    match = simd.splat(0.0)
    for subband in range(0, len(basis), simd.LANES):
        overlap, energy = simd.splat(1e-15 + 0j), simd.splat(1e-20)
        for row in range(len(weights)):
            fitted = simd.splat(0j)
            for place in range(len(delays)):
                fitted += simd.load(basis, (delays[place], subband)) * kept[row, place]
            overlap += simd.conj(simd.load(weights, (row, subband))) * fitted
            energy += simd.abs2(fitted)
        match += simd.abs2(overlap) / energy
        phase = overlap * (1.0 / simd.sqrt(simd.abs2(overlap) + 1e-37))
        for row in range(len(weights)):
            simd.store(weights, (row, subband), simd.load(weights, (row, subband)) * phase)
    return simd.total(match)


@kernel(
    "complex64[2] int64[1] int64 -> complex64[3] float32[2] float32[2] "
    "complex64[4] complex64[4] int64[3] int64[1] float32[1]"
)
def _fit(
    basis: Array,
    limits: Array,
    rounds: int,
    coefficients: Array,
    powers: Array,
    worth: Array,
    weights: Array,
    kept: Array,
    delays: Array,
    i15: Array,
    matches: Array,
) -> None:
    simd.use_widest_registers()
    num_starts, rank, num_rows, num_delays = kept.shape
    spare = np.empty(len(basis), np.float32)
    candidates = np.empty((rank, num_rows * num_delays), np.int32)
    floats, peaks = (powers, worth, spare), np.empty(rank, np.int64)
    views = powers.view(np.int32), worth.view(np.int32), spare.view(np.int32)
    keys = (views[0], views[1], views[2], candidates.reshape(-1), candidates, peaks)
    for start in range(num_starts):
        for _ in range(rounds):
            for layer in range(rank):
                _transform(weights[start, layer], basis, coefficients[layer])
            i15[start] = keep_largest(
                coefficients, limits, floats, keys, kept[start], delays[start]
            )
            matches[start] = 0
            for layer in range(rank):
                matches[start] += _turn(
                    weights[start, layer], basis, kept[start, layer], delays[start, layer]
                )
