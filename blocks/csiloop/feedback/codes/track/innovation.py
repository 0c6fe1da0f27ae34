"""The tree code of an innovation: designed anew for each report, and searched by squared error."""

import math
from dataclasses import dataclass

import numpy as np

from csiloop.arrays import Array
from csiloop.feedback.codes.track.octaves import STEPS, level_of, power_of
from csiloop.feedback.codes.tree import TreeCode
from csiloop.feedback.codes.tree_nodes import (
    FAN,
    FIRST_STATE,
    descend,
    position_of,
    quantile,
    shift_of,
    threshold,
)
from csiloop.kernels.compiler import kernel

#: For one complex coefficient. More would be lost in complex64's rounding.
MOST_BITS = 40
# A real search leaves up to this much more error than the rate-distortion limit.
_EXCESS = 0.25
# Bits that the first level borrows from the last ones. A search that starts with few paths leaves
# more error than the filter believes, and the filter then diverges. The fraction avoids ties.
_HEAD_START = 3.4142


@dataclass(frozen=True, eq=False)
class InnovationCode:
    """One report's code.

    Attributes:
        used: the coefficients that get bits, in the tree's order.
        variances: of their innovations.
        shares: how much of each variance the word is expected to carry, from 0 to 1.
    """

    tree: TreeCode
    used: Array
    variances: Array
    shares: Array

    @classmethod
    def design(cls, variances: Array, worth: Array, num_bits: int) -> "InnovationCode":
        """Spread exactly `num_bits` over innovations of these variances [coefficient].

        Args:
            worth: [coefficient], the squared error that knowing each innovation would remove.
        """
        levels = level_of(worth)
        order = np.argsort(-levels, kind="stable")
        bits = waterfilled_bits(levels[order], num_bits)
        used, rates = order[: len(bits)], np.repeat(bits / 2, 2)
        ends = np.minimum(np.floor(np.cumsum(rates) + _HEAD_START), num_bits)
        widths = np.diff(ends.astype(np.int64), prepend=0)
        # As in `TreeCode.design`, but without its `exp2`, which differs between machines.
        left = power_of(-np.maximum(STEPS * bits, 1))
        spread = np.minimum(1 + 0.05 * rates, 1.25) * math.sqrt(math.pi / 2)
        scales = np.repeat(np.sqrt(variances[used] * (1 - left) / 2), 2) * spread
        tails = 1 - np.minimum(power_of(-STEPS * rates), 0.03)
        shares = (1 - left) * (1 - _EXCESS * left)
        return cls(
            TreeCode(widths, scales, tails, math.fsum(variances[used])),
            used,
            variances[used],
            shares,
        )

    def word(self, path: Array) -> Array:
        """From each level's child [dimension] to the innovations of the `used` coefficients."""
        return self.tree.words(path[None])[0]

    def search(self, innovations: Array, beam: int) -> Array:
        """Return the path [dimension] whose word is nearest to `innovations` [coefficient]."""
        target = innovations[self.used].astype(np.complex128).view(np.float64)
        path = np.empty(len(target), np.int64)
        _nearest_path(target, self.tree.widths, self.tree.scales, self.tree.tails, beam, path)
        return path


def waterfilled_bits(levels: Array, num_bits: int) -> Array:
    """Reverse waterfilling: (level - water) / 16 bits for the falling levels above the water.

    The bits sum to `num_bits`, which is from 1 to `MOST_BITS` for each level.

    >>> waterfilled_bits(np.array([32, 0, -53]), 4)
    array([3., 1.])
    """
    counts = np.arange(1, len(levels) + 1)
    water = np.max((np.cumsum(levels) - STEPS * num_bits) / counts)
    bits = (levels[levels > water] - water) / STEPS
    if full := int(np.count_nonzero(bits > MOST_BITS)):
        others = waterfilled_bits(levels[full:], num_bits - full * MOST_BITS)
        return np.concatenate([np.full(full, float(MOST_BITS)), others])
    return bits


@kernel("float64[1] int64[1] float64[1] float64[1] int64 -> int64[1]")
def _nearest_path(
    target: Array, widths: Array, scales: Array, tails: Array, beam: int, best: Array
) -> None:
    """Keep the `beam` paths of least squared error, and visit the nearest children of each."""
    room = (FAN + 1) * beam
    costs, states = np.zeros(beam), np.full((2, beam), FIRST_STATE)
    scores, offered = np.empty(room), np.empty((room, 2), np.int32)
    chosen = np.empty((len(widths), beam, 2), np.int32)
    alive = 1
    for level in range(len(widths)):
        old, new = level % 2, 1 - level % 2
        count, scale, tail = 1 << widths[level], scales[level], tails[level]
        fan = min(count, max(FAN, beam // alive))
        # Far beyond the last child, the inverse quantile would overflow.
        aim = min(max(target[level] / scale, -1e6), 1e6)
        place = (position_of(aim, tail) + 1) * (count / 2)
        for path in range(alive):
            shift = shift_of(states[old, path])
            first = int(min(max(np.floor(place - shift - fan / 2 + 1), 0.0), count - fan))
            for step in range(fan):
                position = (first + step + shift) * (2 / count) - 1
                error, slot = scale * (quantile(position, tail) - aim), path * fan + step
                scores[slot] = costs[path] + error * error
                offered[slot, 0], offered[slot, 1] = path, first + step
        bound, survivors = threshold(scores, fan * alive, beam), 0
        for slot in range(fan * alive):
            if scores[slot] <= bound and survivors < beam:
                parent, child = offered[slot, 0], offered[slot, 1]
                chosen[level, survivors, 0], chosen[level, survivors, 1] = parent, child
                states[new, survivors] = descend(states[old, parent], child)
                costs[survivors] = scores[slot]
                survivors += 1
        alive = survivors
    slot = int(np.argmin(costs[:alive]))
    for level in range(len(widths) - 1, -1, -1):
        slot, best[level] = chosen[level, slot, 0], chosen[level, slot, 1]
