"""Which delays and coefficients an enhanced Type II report keeps."""

from typing import Any

import numpy as np

from csiloop.arrays import Array
from csiloop.kernels import simd
from csiloop.kernels.compiler import inlined

# Floats that are not negative sort as their bits do, so they are ranked as int32 keys.
_ALWAYS = 2**31 - 1
_NEVER = -1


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
    for row in range(len(coefficients)):
        for delay in range(0, coefficients.shape[1], simd.LANES):
            place = row * coefficients.shape[1] + delay
            # What spills into the next row is then written again.
            simd.store(powers, (place,), simd.abs2(simd.load(coefficients, (row, delay))))
    for index in range(len(keys)):
        most = np.int32(max(most, keys[index]))
    place = np.int32(len(keys))
    for index in range(len(keys)):
        place = np.int32(min(place, np.int32(index if keys[index] == most else len(keys))))
    return place


@inlined
def _shifted(delay: int, shift: int, size: int) -> Any:
    return delay + shift if delay + shift < size else delay + shift - size


@inlined
def _weigh_delays(powers: Array, floor: Any, shift: int, unshifted: Array, worth: Array) -> None:
    """A delay is worth only the part of its energy that is large enough to be kept."""
    size = len(worth)
    for delay in range(0, size, simd.LANES):
        total = simd.splat(0.0)
        for first in range(delay, len(powers), size):
            lanes = simd.load(powers, (first,))
            total += simd.maximum(lanes - floor / 2, lanes * 1e-3)
        simd.store(unshifted, (delay,), total)
    for delay in range(size):
        worth[delay] = unshifted[_shifted(delay, shift, size)]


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


@inlined
def keep_largest(
    coefficients: Array, limits: Array, floats: Any, keys: Any, kept: Array, delays: Array
) -> Any:
    """Keep the largest of [layer, 2 L, N3] on M delays for each layer, and return i15.

    Args:
        limits: the window of the delays, and the most coefficients in a layer and in all.
        floats: scratch for the powers [layer, 2 L * N3], the delays' worth [layer, N3] and [N3].
        keys: those three as int32, the candidates in a row and as [layer, M * 2 L], and each
            layer's strongest place.
        kept: [layer, 2 L, M] gets them, and zeros for the others.
        delays: [layer, M] gets their delays, rising from the strongest's as 0.
    """
    rank, num_rows, size = coefficients.shape
    window, most_in_layer, total = limits[0], limits[1], limits[2]
    powers, worth, spare = floats
    power_keys, worth_keys, spare_keys, all_candidates, candidates, peaks = keys
    for layer in range(rank):
        peaks[layer] = _peak(coefficients[layer], powers[layer], power_keys[layer])
        spare_keys[0] = _largest(power_keys[layer], -(-total // rank))
        _weigh_delays(powers[layer], spare[0], peaks[layer] % size, spare, worth[layer])
    i15 = _best_window(worth, window)
    for layer in range(rank):
        strongest, shift = divmod(peaks[layer], size)
        _choose_delays(worth_keys[layer], i15, window, delays[layer])
        for place in range(delays.shape[1]):
            source = _shifted(delays[layer, place], shift, size)
            for row in range(num_rows):
                candidates[layer, place * num_rows + row] = power_keys[layer, row * size + source]
        candidates[layer, strongest] = _ALWAYS
        if most_in_layer < total:
            _drop_all_but(candidates[layer], most_in_layer)
    _drop_all_but(all_candidates, total)
    for layer in range(rank):
        for place in range(delays.shape[1]):
            source = _shifted(delays[layer, place], peaks[layer] % size, size)
            for row in range(num_rows):
                is_kept = candidates[layer, place * num_rows + row] != _NEVER
                kept[layer, row, place] = coefficients[layer, row, source] if is_kept else 0
    return i15
