"""The beam search of the adaptive tree code. It may change, for no decoder depends on it."""

import math

import numpy as np

from csiloop.arrays import Array
from csiloop.feedback.codes.mixture.code import (
    SCALES,
    STEPS,
    TAILS,
    AdaptiveCode,
    learn,
    plan,
    water_level,
    width_of,
    within_reach,
)
from csiloop.feedback.codes.tree_nodes import (
    FIRST_STATE,
    descend,
    position_of,
    quantile,
    shift_of,
    threshold,
)
from csiloop.kernels.compiler import inlined, kernel

# Only so many children nearest the target are visited.
_FAN = 2


def nearest_paths(code: AdaptiveCode, components: Array, targets: Array, beam: int) -> Array:
    """Return the bits [word, bit] of the word nearest to each target [word, coefficient]."""
    bits = np.zeros((len(targets), code.num_bits), np.uint8)
    parts = np.ascontiguousarray(targets, np.complex128).view(np.float64)
    _search(code.levels, *code.places, code.adaptation, components, parts, beam, bits)
    return bits


@inlined
def _write_path(history: Array, num_steps: int, slot: int, bits: Array) -> None:
    """Follow a path back through `history` [step, parent or child or end of its bits, slot]."""
    for step in range(num_steps - 1, -1, -1):
        parent, child, end = history[step, 0, slot], history[step, 1, slot], history[step, 2, slot]
        start = history[step - 1, 2, parent] if step else 0
        for place in range(start, end):
            bits[place] = child >> (end - 1 - place) & 1
        slot = parent


@inlined
def _inherit(
    memories: Array,
    old: int,
    origin: int,
    path: int,
    row: int,
    column: int,
    energy: float,
    rate: int,
    constants: Array,
) -> None:
    """Give a survivor its parent's memory, and what its own coefficient adds."""
    source, memory = memories[old, origin], memories[1 - old, path]
    for place in range(len(memory)):
        memory[place] = source[place]
    learn(memory, row, column, energy, rate, constants)


@kernel("int64[2] int64[2] int64[2] int64 float64[1] int64[1] float64[2] int64 -> uint8[2]")
def _search(
    all_levels: Array,
    rows: Array,
    columns: Array,
    num_places: int,
    constants: Array,
    components: Array,
    targets: Array,
    beam: int,
    bits: Array,
) -> None:
    """Paths spend their bits at different paces, so they are ranked by error + price * rate.

    A coefficient is planned once for each path, and then takes two steps: its real part and its
    imaginary one. `origins` says from which planned path each survivor comes.
    """
    budget, size = STEPS * bits.shape[1], all_levels.shape[1]
    totals, history = np.empty(size + 1, np.int64), np.empty((2 * size, 3, beam), np.int32)
    memories = np.empty((2, beam, num_places), np.float32)
    spent, ends = np.empty((2, beam), np.int64), np.empty((2, beam), np.int64)
    costs, states = np.empty((2, beam)), np.empty((2, beam), np.uint64)
    origins, values = np.empty((2, beam), np.int64), np.empty((2, beam))
    deviations, rates, widths = np.empty(beam), np.empty(beam, np.int64), np.empty(beam, np.int64)
    counts, shifts, firsts = np.empty(beam), np.empty(beam), np.empty(beam)
    scales, tails, sizes = np.empty(beam), np.empty(beam), np.empty(beam)
    found, scores = np.empty(_FAN * beam), np.empty(_FAN * beam)
    kept = np.empty(_FAN * beam + 1, np.int64)
    for word, component in enumerate(components):
        levels = all_levels[component]
        levels = levels[: within_reach(levels, totals, budget, constants[4])]
        water, end = water_level(levels, totals, 0, budget, 0)
        # The slope of the Gaussian's distortion against its rate.
        price = 2.0 ** (water / STEPS) * math.log(2) / STEPS
        memories[0, 0, :], spent[0, 0], ends[0, 0] = 0.0, 0, end
        costs[0, 0], states[0, 0], alive, num_steps = 0.0, FIRST_STATE, 1, 0
        for index in range(len(levels)):
            old, new = index % 2, 1 - index % 2
            row, column = rows[component, index], columns[component, index]
            least_spent = budget
            for path in range(alive):
                left = budget - spent[old, path]
                water, ends[old, path] = water_level(levels, totals, index, left, ends[old, path])
                offset = memories[old, path, row] + memories[old, path, column]
                deviations[path], rates[path] = plan(
                    levels[index], offset, water, left, constants[3]
                )
                costs[0, path] += price * rates[path]
                origins[0, path] = path
                least_spent = min(least_spent, spent[old, path])
            if least_spent == budget:
                break
            for part in range(2):
                aim = targets[word, 2 * index + part]
                for path in range(alive):
                    origin = origins[part, path]
                    rate = rates[origin]
                    widths[path] = width_of(spent[old, origin], rate, part)
                    counts[path], shifts[path] = 1 << widths[path], shift_of(states[part, path])
                    scales[path], tails[path] = SCALES[rate], TAILS[rate]
                    sizes[path] = deviations[origin]
                for path in range(alive):
                    wanted = position_of(aim / (sizes[path] * scales[path] + 1e-30), tails[path])
                    nearest = (wanted + 1) * (counts[path] / 2) - shifts[path]
                    first = min(np.floor(nearest - _FAN / 2 + 1), counts[path] - _FAN)
                    firsts[path] = max(first, 0.0)
                for step in range(_FAN):
                    own_values, own_scores = found[step * alive :], scores[step * alive :]
                    for path in range(alive):
                        child = min(firsts[path] + step, counts[path] - 1)
                        position = (child + shifts[path]) * (2 / counts[path]) - 1
                        own_values[path] = scales[path] * quantile(position, tails[path])
                        error = sizes[path] * own_values[path] - aim
                        own_scores[path] = costs[part, path] + error * error
                candidates = 0
                for step in range(_FAN):
                    for path in range(alive):
                        kept[candidates] = step << 32 | path
                        scores[candidates] = scores[step * alive + path]
                        candidates += step < counts[path]
                bound, survivors = threshold(scores, candidates, beam), 0
                for candidate in range(candidates):
                    kept[survivors], scores[survivors] = kept[candidate], scores[candidate]
                    survivors += scores[candidate] <= bound
                survivors = min(survivors, beam)
                for slot in range(survivors):
                    step, path = kept[slot] >> 32, kept[slot] & 0xFFFFFFFF
                    child = int(firsts[path]) + step
                    written = history[num_steps - 1, 2, path] if num_steps else 0
                    history[num_steps, 0, slot], history[num_steps, 1, slot] = path, child
                    history[num_steps, 2, slot] = written + widths[path]
                    states[1 - part, slot] = descend(states[part, path], child)
                    costs[1 - part, slot] = scores[slot]
                    origins[1 - part, slot] = origins[part, path]
                    values[part, slot] = found[step * alive + path]
                alive, num_steps = survivors, num_steps + 1
            for path in range(alive):
                origin, real = origins[0, path], values[0, history[num_steps - 1, 0, path]]
                rate, energy = rates[origin], real * real + values[1, path] * values[1, path]
                _inherit(memories, old, origin, path, row, column, energy, rate, constants)
                spent[new, path], ends[new, path] = spent[old, origin] + rate, ends[old, origin]
        _write_path(history, num_steps, int(np.argmin(costs[0, :alive])), bits[word])
