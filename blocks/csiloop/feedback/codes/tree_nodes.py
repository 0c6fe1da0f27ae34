"""The nodes of every tree code here: their children's values, and which of them a search keeps.

`descend`, `shift_of` and `quantile` fix what the bits of `tree`, `mixture` and `track` mean, and
must never change.
"""

from typing import Any

import numpy as np

from csiloop.arrays import Array
from csiloop.kernels.compiler import inlined

#: Only this many children nearest the target are visited, once the beam is full.
FAN = 3
FIRST_STATE = np.uint64(2**63)


@inlined
def descend(state: Any, child: int) -> Any:
    """SplitMix64's output function, of the state plus the child's number."""
    mixed = state + np.uint64(child + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return mixed ^ mixed >> np.uint64(31)


@inlined
def shift_of(state: Any) -> Any:
    """Where in its stratum each child of this node lies, from 0 to 1."""
    return (np.int32(state >> np.uint64(40)) + 0.5) * 2.0**-24


@inlined
def quantile(position: Any, tail: Any) -> Any:
    """For a position from -1 to 1, nearly a Gaussian's quantile over sqrt(pi / 2)."""
    return position / np.sqrt(np.sqrt(1 - tail * position * position))


@inlined
def position_of(value: Any, tail: Any) -> Any:
    """The inverse of `quantile`."""
    part = tail * value * value
    return value * np.sqrt(2 / (part + np.sqrt(part * part + 4)))


@inlined
def threshold(scores: Array, count: int, wanted: int) -> Any:
    """Return a bound that at most `wanted` scores, and nearly that many, lie below."""
    low, high = scores[0], scores[0]
    for index in range(count):
        low, high = min(low, scores[index]), max(high, scores[index])
    if count <= wanted:
        return np.inf
    middle = low + (high - low) / 8
    for _ in range(40):
        below = 0
        for index in range(count):
            below += scores[index] <= middle
        if below > wanted:
            high = middle
        else:
            low = middle
            if below >= wanted - wanted // 8:
                break
        middle = (low + high) / 2
    return low
