"""A tree code in which the decoded part of a path sets the later variances, and so their bits.

The coefficients are cells of a table. One that comes out larger than expected raises the variance
of the rest of its row and column. Each is then given its share of the bits that are left.

What a bit string means is fixed by this file and must never change. Variances are integer levels
of 1/16 octave, rates are integer sixteenths of a bit, and all else is exactly rounded arithmetic.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from csiloop.arrays import Array
from csiloop.feedback.codes.tree_nodes import FIRST_STATE, descend, quantile, shift_of
from csiloop.kernels.compiler import inlined, kernel

#: Levels to an octave of variance, and so the parts of a bit in which rates are counted.
STEPS = 16
#: A path's variances stay between these levels.
LOWEST_LEVEL, HIGHEST_LEVEL = -40 * STEPS, 16 * STEPS
#: For one complex coefficient.
MOST_BITS = 40
# A running total of rates is rounded down from here, as in the plain tree code.
_HEAD_START = 13
# One outlier must not swamp its row and column.
_LARGEST_SURPRISE = 3.0
_LEVELS_PER_NEPER = 23.0


def _root_of_power(levels: Array) -> Array:
    """Return 2^(level / 32) from square roots and products, which every machine rounds alike."""
    octaves, rest = np.divmod(levels, 2 * STEPS)
    found, root = np.ones(len(levels)), 2.0
    for bit in (16, 8, 4, 2, 1):
        root = math.sqrt(root)
        found = np.where(rest & bit, found * root, found)
    return np.ldexp(found, octaves)


_RATES = np.arange(STEPS * MOST_BITS + 1)
#: By level, from the lowest: the standard deviation.
DEVIATIONS = _root_of_power(np.arange(LOWEST_LEVEL, HIGHEST_LEVEL + 1))
#: By rate R: the share 1 - 2^-R of the variance that a word holds, and its quantiles' shape.
SHARES = 1 - _root_of_power(-2 * _RATES)
SCALES = np.sqrt(SHARES * (math.pi / 4)) * np.minimum(1 + _RATES / 640, 1.25)
TAILS = 1 - np.minimum(_root_of_power(-_RATES), 0.03)


@dataclass(frozen=True, eq=False)
class AdaptiveCode:
    """One code for each component, over the same table of `shape`.

    Attributes:
        levels: [component, coefficient], the variances beforehand, falling.
        rows, columns: the same shape: where each coefficient lies in the table.
        adaptation: the evidence that a row and a column start with, the share of a column's step
            that its neighbours take, the lead of `plan`, and the reach of `within_reach`.
    """

    levels: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]
    adaptation: Array
    num_bits: int

    def words(self, components: Array, bits: Array) -> Array:
        """From components [word] and their bits [word, bit] to values [word, coefficient]."""
        values = np.zeros((len(bits), self.levels.shape[1]), np.complex128)
        bits = np.ascontiguousarray(bits)
        _walk(self.levels, *self.places, self.adaptation, components, bits, values)
        return values

    @functools.cached_property
    def places(self) -> tuple[Array, Array, int]:
        """Each coefficient's row and column as places in a path's memory, and its size.

        Each row and column has two places, for its offset and its evidence. The columns have a
        spare neighbour on either side.
        """
        num_rows, num_columns = self.shape
        return 2 * self.rows, 2 * (num_rows + 1 + self.columns), 2 * (num_rows + num_columns + 2)


@inlined
def water_level(levels: Array, totals: Array, first: int, left: int, end: int) -> Any:
    """Reverse waterfilling of a rate `left` over the levels from `first` on.

    Returns the water's level and the end of the levels above it, for which `end` is a guess.
    """
    end = max(end, first + 1)
    while end < len(levels) and totals[end] - totals[first] - (end - first) * levels[end] < left:
        end += 1
    while end > first + 1 and totals[end] - totals[first] - (end - first) * levels[end - 1] >= left:
        end -= 1
    return (totals[end] - totals[first] - left) // (end - first), end


@inlined
def within_reach(levels: Array, totals: Array, budget: int, reach: float) -> Any:
    """Return how many levels a path may visit: `reach` times those that start above the water.

    It fills `totals` with their running sum, as `water_level` needs it.
    """
    totals[0] = 0
    for index in range(len(levels)):
        totals[index + 1] = totals[index] + levels[index]
    return int(reach * water_level(levels, totals, 0, budget, 0)[1]) + 1


@inlined
def plan(prior: int, offset: float, water: int, left: int, lead: float) -> Any:
    """Return a coefficient's deviation and rate, given the offset that the path has learned.

    Adapted variances need fewer bits than the water expects, so each gets `lead` levels more.
    """
    level = min(max(prior + int(np.floor(offset + 0.5)), LOWEST_LEVEL), HIGHEST_LEVEL)
    rate = min(max(level + int(lead) - water, 0), left, STEPS * MOST_BITS)
    return DEVIATIONS[level - LOWEST_LEVEL], rate


@inlined
def width_of(spent: int, rate: int, part: int) -> Any:
    """The bits of a real (0) or imaginary (1) part: a step of the rounded total of the rates."""
    before = 2 * spent + part * rate + _HEAD_START
    return ((before + rate) >> 5) - (before >> 5)


@inlined
def learn(memory: Array, row: int, column: int, energy: float, rate: int, constants: Array) -> None:
    """Move the offsets by a scoring step on the log variance, for a value over its deviation.

    With the share w, the score is |value|^2 - w and its information w^2.
    """
    share = SHARES[rate]
    surprise = _LEVELS_PER_NEPER * min(energy - share, _LARGEST_SURPRISE)
    memory[row + 1] += share * share
    memory[column + 1] += share * share
    memory[row] += surprise / (constants[0] + memory[row + 1])
    step = surprise / (constants[1] + memory[column + 1])
    memory[column] += step
    memory[column - 2] += constants[2] * step
    memory[column + 2] += constants[2] * step


@kernel("int64[2] int64[2] int64[2] int64 float64[1] int64[1] uint8[2] -> complex128[2]")
def _walk(
    all_levels: Array,
    rows: Array,
    columns: Array,
    num_places: int,
    constants: Array,
    components: Array,
    bits: Array,
    values: Array,
) -> None:
    budget = STEPS * bits.shape[1]
    totals = np.empty(all_levels.shape[1] + 1, np.int64)
    memory, parts = np.empty(num_places, np.float32), np.empty(2)
    for word, component in enumerate(components):
        levels = all_levels[component]
        levels = levels[: within_reach(levels, totals, budget, constants[4])]
        memory[:] = 0.0
        state, spent, end, read = FIRST_STATE, 0, 0, 0
        for index in range(len(levels)):
            row, column = rows[component, index], columns[component, index]
            water, end = water_level(levels, totals, index, budget - spent, end)
            offset = memory[row] + memory[column]
            deviation, rate = plan(levels[index], offset, water, budget - spent, constants[3])
            for part in range(2):
                width, child = width_of(spent, rate, part), 0
                for _ in range(width):
                    child, read = 2 * child + int(bits[word, read]), read + 1
                position = (child + shift_of(state)) * (2 / (1 << width)) - 1
                parts[part] = SCALES[rate] * quantile(position, TAILS[rate])
                state = descend(state, child)
            values[word, index] = complex(deviation * parts[0], deviation * parts[1])
            learn(memory, row, column, parts[0] * parts[0] + parts[1] * parts[1], rate, constants)
            spent += rate
            if spent == budget:
                break
