"""A pseudo-random tree code for the direction of a Gaussian vector.

Each level of the tree is one real dimension. A node's 2^b children are evenly spaced quantiles,
shifted by a hash of the path so far. The decoder walks the path; the encoder searches with a beam.

What a bit string means is fixed by `TreeCode.design` and by `tree_nodes.py`, and
must never change: they use integers and exactly rounded arithmetic, and test vectors pin them.
"""

import math
from dataclasses import dataclass

import numpy as np

from csiloop.arrays import Array
from csiloop.errors import InputError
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
from csiloop.theory.quantization import MAX_SCALAR_BITS, reverse_waterfilling

# The search starts from this many common phases, and lets each path adjust its own from there.
_ROOTS = np.exp(2j * np.pi * np.arange(16) / 16)
# How firmly a path's gain is held to its root, against the target's energy. Found by trial.
_STIFFNESS = 0.15


@dataclass(frozen=True, eq=False)
class TreeCode:
    """For each real dimension in use, strongest first: its bits, and its quantiles' scale and tail.

    Attributes:
        energy: the mean energy of those dimensions.
    """

    widths: Array
    scales: Array
    tails: Array
    energy: float

    @classmethod
    def design(cls, variances: Array, num_bits: int) -> "TreeCode":
        """Spread the bits over complex coefficients of these falling variances."""
        # On a grid of 1/16 octave, so that a last digit cannot change the code.
        relative = np.maximum(variances / variances[0], 1e-30)
        powers = variances[0] * np.exp2(np.round(16 * np.log2(relative)) / 16)
        num_bits = min(num_bits, 2 * (MAX_SCALAR_BITS - 4) * len(powers))
        shares, distortions = reverse_waterfilling(powers, num_bits)
        used = shares > 1e-6
        rates = np.repeat(shares[used] / 2, 2)
        # Rounding the running total carries fractions on. The odd offset keeps clear of ties.
        widths = np.diff(np.floor(np.cumsum(rates) + 0.4142).astype(np.int64), prepend=0)
        # A beam cannot make up for a coarse tail, so fine levels spread wider than the source.
        spread = np.minimum(1 + 0.05 * rates, 1.25) * math.sqrt(math.pi / 2)
        scales = np.repeat(np.sqrt((powers - distortions)[used] / 2), 2) * spread
        tails = 1 - np.minimum(np.exp2(-rates), 0.03)
        return cls(np.minimum(widths, MAX_SCALAR_BITS), scales, tails, float(powers[used].sum()))

    def words(self, paths: Array) -> Array:
        """From each level's child [word, dimension] to complex coefficients [word, coefficient]."""
        values = np.empty(paths.shape)
        _walk(paths, self.widths, self.scales, self.tails, values)
        return values.view(np.complex128)

    def search(self, vectors: Array, beam: int, count: int) -> Array:
        """Return [word, count, dimension]: the paths that point most nearly along each vector."""
        targets = vectors[:, : len(self.widths) // 2].astype(np.complex128, order="C")
        lengths = np.linalg.norm(targets, axis=1, keepdims=True)
        if not np.isfinite(lengths).all():
            raise InputError("the channel estimate holds NaN or infinity")
        targets *= math.sqrt(self.energy) / np.maximum(lengths, 1e-150)
        paths = np.empty((len(targets), count, len(self.widths)), np.int64)
        _search(
            targets, self.widths, self.scales, self.tails, beam, _STIFFNESS * self.energy, paths
        )
        return paths


@kernel("int64[2] int64[1] float64[1] float64[1] -> float64[2]")
def _walk(paths: Array, widths: Array, scales: Array, tails: Array, values: Array) -> None:
    for word in range(len(paths)):
        state = FIRST_STATE
        for level in range(len(widths)):
            position = (paths[word, level] + shift_of(state)) * (2 / (1 << widths[level])) - 1
            values[word, level] = scales[level] * quantile(position, tails[level])
            state = descend(state, paths[word, level])


@kernel("complex128[2] int64[1] float64[1] float64[1] int64 float64 -> int64[3]")
def _search(
    targets: Array,
    widths: Array,
    scales: Array,
    tails: Array,
    beam: int,
    prior: float,
    paths: Array,
) -> None:
    """Beam search for the word nearest to any complex multiple of each target.

    Each path tracks its own multiple, `gains`, by recursive least squares, and is ranked by its
    squared error over |gain|^2. Even levels are real parts and odd ones imaginary, so `old` also
    tells which: the gain moves after each whole coefficient.
    """
    num_levels, size = len(widths), max(beam, len(_ROOTS)) + 1
    room = (FAN + 1) * size
    gains, costs, states = (
        np.empty((2, size), np.complex128),
        np.empty((2, size)),
        np.empty((2, size), np.uint64),
    )
    pending = np.zeros((2, size))
    aims, shifts, firsts, norms = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    errors, scores = np.empty(room), np.empty(room)
    kept = np.empty(room + 1, np.int64)
    parents, children = (
        np.empty((num_levels, size), np.int32),
        np.empty((num_levels, size), np.int32),
    )
    for word in range(len(targets)):
        alive, precision = len(_ROOTS), prior
        gains[0, :alive], costs[0, :alive], states[0, :alive] = _ROOTS, 0.0, FIRST_STATE
        for level in range(num_levels):
            old, new = level % 2, 1 - level % 2
            target = targets[word, level // 2]
            energy = target.real**2 + target.imag**2
            weight = precision / (precision + energy)
            along = target * -1j if old else target
            count, scale, tail = 1 << widths[level], scales[level], tails[level]
            fan = min(count, max(FAN, min(beam, (room - 1) // 2) // alive))
            for path in range(alive):
                gain = gains[old, path]
                aims[path] = gain.real * along.real - gain.imag * along.imag
                shifts[path] = shift_of(states[old, path])
                norms[path] = 1 / (gain.real**2 + gain.imag**2)
            for path in range(alive):
                nearest = (position_of(aims[path] / scale, tail) + 1) * (count / 2) - shifts[path]
                firsts[path] = min(max(np.floor(nearest - fan / 2 + 1), 0.0), count - fan)
            for step in range(fan):
                found, scored = errors[step * alive :], scores[step * alive :]
                for path in range(alive):
                    position = (firsts[path] + step + shifts[path]) * (2 / count) - 1
                    error = scale * quantile(position, tail) - aims[path]
                    found[path] = error
                    scored[path] = (costs[old, path] + weight * error * error) * norms[path]
            bound, survivors = threshold(scores, fan * alive, beam), 0
            for step in range(fan):
                for path in range(alive):
                    kept[survivors] = step << 32 | path
                    survivors += scores[step * alive + path] <= bound
            survivors = min(survivors, beam)
            pull = target.conjugate() / (precision + energy)
            for slot in range(survivors):
                step, path = kept[slot] >> 32, kept[slot] & 0xFFFFFFFF
                error, child = errors[step * alive + path], int(firsts[path]) + step
                parents[level, slot], children[level, slot] = path, child
                states[new, slot] = descend(states[old, path], child)
                costs[new, slot] = costs[old, path] + weight * error * error
                pending[new, slot] = error
                gains[new, slot] = (
                    gains[old, path] + pull * complex(pending[old, path], error) * old
                )
            alive, precision = survivors, precision + energy * old
        for path in range(alive):
            gain = gains[0, path]
            # Take the prior's part out again: only the direction counts.
            root = path
            for level in range(num_levels - 1, -1, -1):
                root = parents[level, root]
            correlation = gain * precision - prior * _ROOTS[root]
            length = costs[0, path] + precision * abs(gain) ** 2 - prior
            scores[path] = -(abs(correlation) ** 2) / length
        ranking = np.argsort(scores[:alive])
        for place in range(paths.shape[1]):
            slot = ranking[place % alive]
            for level in range(num_levels - 1, -1, -1):
                paths[word, place, level] = children[level, slot]
                slot = parents[level, slot]
