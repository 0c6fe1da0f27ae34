"""Random numbers that depend on a seed, a name and a frame's index, and on nothing else."""

import hashlib
import math

import numpy as np

from csiloop.arrays import Array
from csiloop.kernels import threefry

# No scenario can have a seed below zero, so these never draw the channels of a run.
#: Of a block that is called on its own.
STANDALONE_SEED = -1


def training_seed(index: int = 0) -> int:
    """Of the draws that schemes and statistics learn from."""
    return -2 - 2 * index


def trial_seed(index: int = 0) -> int:
    """Of the draws on which what was learned is tried."""
    return -3 - 2 * index


def export_seed(seed: int) -> int:
    """Of a data set, which is apart from the run with that seed and from all the above."""
    return -(2**64) - seed


class RandomStream:
    """A counter-based generator (Threefry 2x32, 20 rounds).

    Axis 0 of every draw is the frame. The n-th draw after `seek` gives a frame the same values
    whichever batch or process it is in.

    >>> stream = RandomStream(seed=1, name="noise")
    >>> together = stream.seek(0).uniform((3, 2))
    >>> bool((stream.seek(2).uniform((1, 2)) == together[2]).all())
    True
    """

    def __init__(self, seed: int, name: str) -> None:
        self.seed = seed
        self.name = name
        self.first_frame = 0
        self._draws = 0

    def seek(self, first_frame: int) -> "RandomStream":
        """Make the next draws those of the batch that starts at `first_frame`."""
        self.first_frame = first_frame
        self._draws = 0
        return self

    def child(self, label: str) -> "RandomStream":
        """Return an independent stream, for draws that do not happen once a frame."""
        return RandomStream(self.seed, f"{self.name}/{label}")

    def complex_normal(self, shape: tuple[int, ...], variance: float = 1.0) -> Array:
        """Draw circularly symmetric complex64 Gaussians."""
        values = np.zeros(shape, np.complex64)
        self.add_noise(values, variance)
        return values

    def add_noise(self, signal: Array, variance: float = 1.0) -> None:
        """Add complex Gaussian noise to a contiguous complex64 array, in place."""
        rows = signal.reshape(len(signal), math.prod(signal.shape[1:]), copy=False)
        scratch = np.empty((2, threefry.CHUNK), np.float32)
        threefry.add_gaussians(*self._next_key(), self.first_frame, variance, scratch, rows)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        """Draw float64 values from the open interval (0, 1), in steps of 2^-32."""
        words = self._words(shape[0], math.prod(shape[1:]))
        return ((words + 0.5) * 2.0**-32).reshape(shape)

    def bytes(self, shape: tuple[int, ...]) -> Array:
        """Draw uint8 values."""
        count = math.prod(shape[1:])
        return self._words(shape[0], -(-count // 4)).view(np.uint8)[:, :count].reshape(shape)

    def _words(self, num_frames: int, count: int) -> Array:
        words = np.empty((num_frames, count + count % 2), np.uint32)
        threefry.fill_words(*self._next_key(), self.first_frame, words)
        return words[:, :count]

    def _next_key(self) -> tuple[int, int]:
        label = f"{self.seed}/{self._draws}/{self.name}".encode()
        self._draws += 1
        return divmod(int.from_bytes(hashlib.blake2b(label, digest_size=8).digest()), 2**32)
