"""What both ends of the link know for good: the channel's second-order statistics."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from csiloop.arrays import Array
from csiloop.channel.expansion import Expansion
from csiloop.channel.grid import Grid
from csiloop.theory.analog import RANK_TOLERANCE

# Separating paths that are more alike than this would turn rounding and noise into coefficients.
_MAX_PATH_CONDITION = 100.0
# Learned statistics give every tap some power, and no budget reaches past this many.
_MOST_LEARNED_TAPS = 512


@dataclass(frozen=True, eq=False)
class ChannelStatistics:
    """A user's taps are `masking @ c`, with independent paths c of the given powers (eq. 27).

    Attributes:
        masking: Psi [tap, path]. The identity gives independent taps.
        path_powers: [path], linear.
        antenna_covariance: [antenna, antenna] with a mean diagonal of 1; None if independent.
        specular_share: how much of the first path's power is a line of sight.
        physical: whether the columns of `masking` are real paths, not just a factorisation.
        is_exact: false if they were learned from draws that the channel may not resemble.
    """

    grid: Grid
    num_antennas: int
    masking: Array
    path_powers: Array
    antenna_covariance: Array | None = None
    specular_share: float = 0.0
    physical: bool = True
    is_exact: bool = True

    @property
    def num_taps(self) -> int:
        return len(self.masking)

    @functools.cached_property
    def tap_factor(self) -> Array:
        """[tap, path]: times its own conjugate transpose it is the tap covariance."""
        return self.masking * np.sqrt(self.path_powers)

    @property
    def tap_powers(self) -> Array:
        """The diagonal of the tap covariance."""
        return np.sum(np.abs(self.tap_factor) ** 2, axis=1)

    @functools.cached_property
    def factor(self) -> Array:
        """[subcarrier, path]: the same for the covariance across subcarriers."""
        taps = np.flatnonzero(self.masking.any(axis=1))
        if _MOST_LEARNED_TAPS < len(taps) <= self.num_taps <= self.grid.fft_size:
            return np.fft.fft(self.tap_factor, self.grid.fft_size, axis=0)[self.grid.tones]
        return self.grid.delay_responses(taps) @ self.tap_factor[taps]

    @property
    def variances(self) -> Array:
        """The variance of H[n], [subcarrier]. It is flat only if the taps are independent."""
        return np.sum(np.abs(self.factor) ** 2, axis=1)

    @functools.cached_property
    def power(self) -> float:
        """sigma_H^2, the mean of `variances`."""
        return float(self.variances.mean())

    @functools.cached_property
    def antenna_directions(self) -> tuple[Array, Array | None]:
        """The array's eigenvalues, falling, and eigenvectors; None for independent antennas."""
        if self.antenna_covariance is None:
            return np.ones(self.num_antennas), None
        values, vectors = np.linalg.eigh(self.antenna_covariance)
        return np.maximum(values[::-1], 0.0), vectors[:, ::-1] / leading_phases(vectors[:, ::-1])

    @functools.cached_property
    def compact_factor(self) -> Array:
        """`factor` with orthogonal columns, strongest first, and only as many as its rank."""
        # Paths of equal power would leave the basis to rounding, which differs between machines.
        tilt = 1 - 1e-10 * np.arange(self.factor.shape[1])
        left, singular, right = np.linalg.svd(self.factor * tilt, full_matrices=False)
        columns = left * singular / leading_phases(right.conj().T)
        return columns[:, singular > RANK_TOLERANCE * singular[0]]

    @functools.cached_property
    def karhunen_loeve(self) -> Expansion:
        """Uncorrelated coefficients, across subcarriers and antennas alike."""
        variances = np.mean(np.abs(self.compact_factor) ** 2, axis=0)
        basis = self.compact_factor / np.sqrt(variances)
        powers, directions = self.antenna_directions
        return Expansion(
            basis.conj() / len(basis), basis.T, np.outer(powers, variances), directions
        )

    @property
    def paths_are_distinct(self) -> bool:
        """Whether each path's coefficient can be read off the frequency response."""
        columns = self.factor[:, self.path_powers > 0]
        if not self.physical or columns.shape[1] > min(self.num_taps, self.grid.num_tones):
            return False
        singular = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), compute_uv=False)
        return bool(singular[-1] * _MAX_PATH_CONDITION > singular[0])

    def delay_domain(self, noise_variance: float = 0.0) -> Expansion:
        """The paths' coefficients weighted as in eq. 32, or the taps if the paths are not distinct.

        Args:
            noise_variance: of a white error on the response. Taps are then read only from
                directions that stand above it, as guard bands would blow the others up.
        """
        if self.paths_are_distinct:
            columns = self.factor[:, self.path_powers > 0]
            variances = np.mean(np.abs(columns) ** 2, axis=0)
            basis = columns / np.sqrt(variances)
            return self._sorted(np.linalg.pinv(basis), basis, variances, errors_add=True)
        variances = self.tap_powers
        taps = np.flatnonzero(variances)
        if not self.is_exact:
            taps = np.sort(taps[np.argsort(-variances[taps], kind="stable")[:_MOST_LEARNED_TAPS]])
        basis = self.grid.delay_responses(taps)
        if self.grid.is_full:
            return self._sorted(
                basis.conj().T / len(basis), basis, variances[taps], errors_add=True
            )
        cutoff = min(np.sqrt(noise_variance) / np.linalg.norm(self.factor, 2), 0.5)
        analysis = self.tap_factor[taps] @ np.linalg.pinv(self.factor, rcond=max(cutoff, 1e-4))
        return self._sorted(analysis, basis, variances[taps], errors_add=False)

    def _sorted(
        self, analysis: Array, basis: Array, powers: Array, *, errors_add: bool
    ) -> Expansion:
        order = np.argsort(-powers, kind="stable")
        covariance = self.antenna_covariance
        antennas = np.ones(self.num_antennas) if covariance is None else covariance.diagonal().real
        variances = np.outer(antennas, powers[order])
        return Expansion(analysis[order].T, basis[:, order].T, variances, None, errors_add)

    def with_independent_taps(self) -> "ChannelStatistics":
        """Keep only the diagonal of the tap covariance, as Fig. 5 does."""
        powers = self.tap_powers
        taps = np.flatnonzero(powers)
        masking = (np.arange(self.num_taps)[:, None] == taps).astype(float)
        return dataclasses.replace(
            self, masking=masking, path_powers=powers[taps], specular_share=0.0, physical=True
        )


class DeferredStatistics(ChannelStatistics):
    """Stands in for statistics of N taps and unit power, and learns them only if more is asked.

    Attributes:
        were_needed: whether more has been asked.
    """

    were_needed: bool

    def __init__(
        self, grid: Grid, num_antennas: int, learned: Callable[[], ChannelStatistics]
    ) -> None:
        known = {
            "grid": grid,
            "num_antennas": num_antennas,
            "num_taps": grid.fft_size,
            "power": 1.0,
        }
        own = {"were_needed": False, "_learned": learned, "__deepcopy__": lambda _: self}
        object.__getattribute__(self, "__dict__").update(known | own)

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in own:
            return own[name]
        # So that `dataclasses.replace` makes the real thing.
        if name == "__class__":
            return ChannelStatistics
        own["were_needed"] = True
        return getattr(own["_learned"](), name)


def exponential_covariance(num_antennas: int, correlation: float) -> Array | None:
    """Return correlation^|i - j| between antennas i and j, or None if that is the identity."""
    positions = np.arange(num_antennas)
    distances = np.abs(positions[:, None] - positions)
    return correlation**distances if correlation and num_antennas > 1 else None


def leading_phases(vectors: Array) -> Array:
    """The phase of each column's first large entry. LAPACK builds differ in the one they return."""
    magnitudes = np.abs(vectors)
    rows = np.argmax(magnitudes > 0.7 * magnitudes.max(axis=0), axis=0)
    leading = vectors[rows, np.arange(vectors.shape[1])]
    return leading / np.abs(leading)
