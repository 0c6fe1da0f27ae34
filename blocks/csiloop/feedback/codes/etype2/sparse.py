"""Which delays and coefficients an enhanced Type II report keeps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csiloop.arrays import Array, as_complex64
from csiloop.feedback.codes.etype2.format import EnhancedTypeTwoFormat
from csiloop.kernels.compiler import inlined, kernel

# Floats that are not negative sort as their bits do, so the kernel ranks them as int32 keys.
_ALWAYS = 2**31 - 1
_NEVER = -1


@dataclass(frozen=True)
class Sparse:
    """What is kept for each start, with every layer's strongest coefficient moved to delay 0.

    Attributes:
        coefficients: [start, layer, 2 L, N3], zero where nothing is kept.
        delays: [start, layer, M], rising.
        i15: [start], the window that the layers share.
    """

    coefficients: Array
    delays: Array
    i15: Array


def keep_largest(code: EnhancedTypeTwoFormat, coefficients: Array, total: int) -> Sparse:
    """From [start, layer, 2 L, N3], keep `total` over the layers, on M delays for each layer."""
    sparse = Sparse(
        np.zeros(coefficients.shape, np.complex64),
        np.empty((*coefficients.shape[:2], code.num_delays), np.int64),
        np.empty(len(coefficients), np.int64),
    )
    limits = code.window, code.num_allowed_in_layer, total
    _keep_largest(
        as_complex64(coefficients), *limits, sparse.coefficients, sparse.delays, sparse.i15
    )
    return sparse


@inlined
def _count_from(keys: Array, bound: Any) -> Any:
    count = np.int32(0)
    for index in range(len(keys)):
        count = np.int32(count + (keys[index] >= bound))
    return count


@inlined
def _largest(keys: Array, wanted: int) -> Any:
    """Return the `wanted`-th largest key. Halving a range needs no branch for each key."""
    low, high = 0, _ALWAYS + 1
    while high - low > 1:
        middle = (low + high) >> 1
        count = _count_from(keys, np.int32(middle))
        if count >= wanted:
            low = middle
        if count <= wanted:
            high = middle
    least, bound = np.int32(_ALWAYS), np.int32(low)
    for index in range(len(keys)):
        least = min(least, keys[index] if keys[index] >= bound else np.int32(_ALWAYS))
    return least


@inlined
def _drop_all_but(keys: Array, wanted: int) -> None:
    """Leave the `wanted` largest keys. Of equal ones, the earlier stay."""
    least = _largest(keys, wanted)
    for index in range(len(keys)):
        keys[index] = keys[index] if keys[index] >= least else _NEVER
    surplus, index = _count_from(keys, least) - wanted, len(keys) - 1
    while surplus > 0:
        if keys[index] == least:
            keys[index], surplus = _NEVER, surplus - 1
        index -= 1


@inlined
def _peak(coefficients: Array, powers: Array, keys: Array) -> Any:
    """Fill `powers`, whose bits `keys` views, and return the place of the largest."""
    most = np.int32(0)
    for index in range(len(powers)):
        value = coefficients[index]
        powers[index] = abs(value.real * value.real + value.imag * value.imag)
    for index in range(len(keys)):
        most = max(most, keys[index])
    for index in range(len(keys)):
        if keys[index] == most:
            return index
    return 0


@inlined
def _shifted(delay: int, shift: int, size: int) -> Any:
    return delay + shift if delay + shift < size else delay + shift - size


@inlined
def _weigh_delays(powers: Array, floor: Any, shift: int, worth: Array) -> None:
    """A delay is worth only the part of its energy that is large enough to be kept."""
    size = len(worth)
    for delay in range(size):
        total = np.float32(0)
        for index in range(_shifted(delay, shift, size), len(powers), size):
            total += max(powers[index] - floor / np.float32(2), np.float32(1e-3) * powers[index])
        worth[delay] = total


@inlined
def _is_inside(delay: int, i15: int, window: int, size: int) -> Any:
    below = window - i15 if i15 else 0
    return delay < window - below or delay >= size - below


@inlined
def _best_window(worth: Array, window: int) -> Any:
    """Return the i15 whose window holds the most of `worth` [layer, delay]."""
    best, most, size = 0, -1.0, worth.shape[1]
    for i15 in range(window if window < size else 0):
        held = 0.0
        for layer in range(len(worth)):
            for delay in range(size):
                held += worth[layer, delay] * _is_inside(delay, i15, window, size)
        if held > most:
            best, most = i15, held
    return best


@inlined
def _choose_delays(keys: Array, i15: int, window: int, delays: Array) -> None:
    """Fill `delays` with 0 and the worthiest others in the window. This spends `keys` [delay]."""
    for delay in range(len(keys)):
        keys[delay] = max(keys[delay], 0) if _is_inside(delay, i15, window, len(keys)) else _NEVER
    keys[0] = _ALWAYS
    _drop_all_but(keys, len(delays))
    count = 0
    for delay in range(len(keys)):
        if keys[delay] != _NEVER:
            delays[count], count = delay, count + 1


@kernel("complex64[4] int64 int64 int64 -> complex64[4] int64[3] int64[1]")
def _keep_largest(
    coefficients: Array,
    window: int,
    most_in_layer: int,
    total: int,
    kept: Array,
    delays: Array,
    i15: Array,
) -> None:
    num_starts, rank, num_rows, size = coefficients.shape
    num_delays = delays.shape[2]
    flat = coefficients.reshape(num_starts, rank, num_rows * size)
    powers, worth = np.empty(flat.shape[1:], np.float32), np.empty((rank, size), np.float32)
    power_keys, worth_keys = powers.view(np.int32), worth.view(np.int32)
    candidates = np.empty((rank, num_rows * num_delays), np.int32)
    all_candidates = candidates.reshape(-1)
    strongest, shifts = np.empty(rank, np.int64), np.empty(rank, np.int64)
    floors = np.empty(1, np.float32)
    floor_keys = floors.view(np.int32)
    for start in range(num_starts):
        for layer in range(rank):
            peak = _peak(flat[start, layer], powers[layer], power_keys[layer])
            strongest[layer], shifts[layer] = divmod(peak, size)
            floor_keys[0] = _largest(power_keys[layer], -(-total // rank))
            _weigh_delays(powers[layer], floors[0], shifts[layer], worth[layer])
        i15[start] = _best_window(worth, window)
        for layer in range(rank):
            _choose_delays(worth_keys[layer], i15[start], window, delays[start, layer])
            for place in range(num_delays):
                source = _shifted(delays[start, layer, place], shifts[layer], size)
                for row in range(num_rows):
                    candidates[layer, place * num_rows + row] = power_keys[
                        layer, row * size + source
                    ]
            candidates[layer, strongest[layer]] = _ALWAYS
            if most_in_layer < total:
                _drop_all_but(candidates[layer], most_in_layer)
        _drop_all_but(all_candidates, total)
        for layer in range(rank):
            for place in range(num_delays):
                delay = delays[start, layer, place]
                source = _shifted(delay, shifts[layer], size)
                for row in range(num_rows):
                    if candidates[layer, place * num_rows + row] != _NEVER:
                        kept[start, layer, row, delay] = coefficients[start, layer, row, source]
