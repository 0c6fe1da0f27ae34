"""The Release 16 enhanced Type II codebook (TS 38.214, 5.2.2.2.5): its indices and precoders."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csiloop.arrays import Array, energies
from csiloop.errors import InputError
from csiloop.feedback.codes.nr_array import LAYOUTS, MOST_LAYERS, PortLayout
from csiloop.feedback.codes.subbands import unit


class Combination(NamedTuple):
    """A row of Table 5.2.2.2.5-1: L, p for each rank that has one, and beta."""

    num_beams: int
    delay_shares: tuple[float, ...]
    coefficient_share: float


COMBINATIONS = {
    1: Combination(2, (1 / 4, 1 / 4, 1 / 8, 1 / 8), 1 / 4),
    2: Combination(2, (1 / 4, 1 / 4, 1 / 8, 1 / 8), 1 / 2),
    3: Combination(4, (1 / 4, 1 / 4, 1 / 8, 1 / 8), 1 / 4),
    4: Combination(4, (1 / 4, 1 / 4, 1 / 8, 1 / 8), 1 / 2),
    5: Combination(4, (1 / 4, 1 / 4, 1 / 4, 1 / 4), 3 / 4),
    6: Combination(4, (1 / 2, 1 / 2, 1 / 4, 1 / 4), 1 / 2),
    7: Combination(6, (1 / 4, 1 / 4), 1 / 2),
    8: Combination(6, (1 / 4, 1 / 4), 3 / 4),
}
REFERENCE_AMPLITUDES = 2.0 ** ((np.arange(16) - 15) / 4)
AMPLITUDES = 2.0 ** ((np.arange(8) - 7) / 2)
NUM_PHASES = 16
_PHASES = np.exp(2j * np.pi * np.arange(NUM_PHASES) / NUM_PHASES)
# With more subbands, the delays must fit a window of 2 M.
_MOST_FREE_SUBBANDS = 19
_CHOOSE = np.array([[math.comb(n, k) for k in range(20)] for n in range(40)])


@dataclass(frozen=True)
class Reports:
    """The standard's indices for many reports.

    Axis 0 has a row for each layer of each report, with a report's layers next to each other.
    They share `rotation`, `i12` and `i15`.

    Attributes:
        rotation: q1 O2 + q2.
        k1: the reference amplitude of the polarisation without the strongest coefficient.
        bitmap, k2, c: [row, beam of 2 L, delay of M].
    """

    rotation: Array
    i12: Array
    i15: Array
    i16: Array
    i18: Array
    k1: Array
    bitmap: Array
    k2: Array
    c: Array


def combination_index(chosen: Array, size: int) -> Array:
    """Number a rising choice [..., k] from range(size): the sum of C(size - 1 - n_i, k - i)."""
    count = chosen.shape[-1]
    return _CHOOSE[size - 1 - chosen, count - np.arange(count)].sum(axis=-1)


def combination_of(index: Array, size: int, count: int) -> Array:
    """The inverse of `combination_index`. An index past its range wraps round."""
    rest, chosen = index % math.comb(size, count), np.empty((len(index), count), np.int64)
    for place in range(count):
        top = np.searchsorted(_CHOOSE[:size, count - place], rest, side="right") - 1
        chosen[:, place], rest = size - 1 - top, rest - _CHOOSE[top, count - place]
    return chosen


@dataclass(frozen=True)
class EnhancedTypeTwoFormat:
    """One configuration, with N3 `num_subbands` and R `per_subband`.

    Attributes:
        limit: the most coefficients that the terminal keeps over all layers, if fewer than the
            standard allows. Each layer keeps at least one.
    """

    layout: PortLayout
    combination: int
    num_subbands: int
    per_subband: int = 1
    limit: int | None = None
    rank: int = 1

    @property
    def is_legal(self) -> bool:
        ports = 2 * self.layout.size
        if (self.layout.n1, self.layout.n2) not in LAYOUTS or ports < 4:
            return False
        if self.combination >= 7:
            return ports == 32 and self.per_subband == 1 and 1 <= self.rank <= 2
        # With few subbands, 2 K0 may not give every layer its strongest coefficient.
        has_rank = 1 <= self.rank <= min(MOST_LAYERS, self.num_allowed)
        return has_rank and (ports > 4 or self.combination <= 2)

    @property
    def num_beams(self) -> int:
        return COMBINATIONS[self.combination].num_beams

    def _num_delays_at(self, rank: int) -> int:
        share = COMBINATIONS[self.combination].delay_shares[rank - 1]
        return math.ceil(share * self.num_subbands / self.per_subband)

    @functools.cached_property
    def num_delays(self) -> int:
        """M, for each layer."""
        if not self.is_legal:
            raise InputError(
                f"enhanced Type II has no combination {self.combination} at rank {self.rank} for "
                f"{2 * self.layout.size} ports, N3 = {self.num_subbands} and R = {self.per_subband}"
            )
        return self._num_delays_at(self.rank)

    @functools.cached_property
    def num_allowed_in_layer(self) -> int:
        """K0, which follows rank 1's M at every rank."""
        share = COMBINATIONS[self.combination].coefficient_share
        return math.ceil(2 * self.num_beams * self._num_delays_at(1) * share)

    @property
    def num_allowed(self) -> int:
        """The most coefficients that the standard allows over all layers."""
        return min(self.rank, 2) * self.num_allowed_in_layer

    @functools.cached_property
    def num_kept(self) -> int:
        """The most coefficients that a report has over all layers."""
        return min(max(self.limit or self.num_allowed, self.rank), self.num_allowed)

    @functools.cached_property
    def window(self) -> int:
        """How many neighbouring delays the chosen ones lie among."""
        return (
            self.num_subbands if self.num_subbands <= _MOST_FREE_SUBBANDS else 2 * self.num_delays
        )

    @functools.cached_property
    def delay_basis(self) -> Array:
        """[delay, subband]: how a coefficient at each delay turns across the band."""
        steps = np.arange(self.num_subbands)
        return np.exp(2j * np.pi * np.outer(steps, steps) / self.num_subbands)

    @functools.cached_property
    def beam_bases(self) -> Array:
        """[rotation, n, element]: the orthogonal beams of each rotation, with n = N1 n2 + n1."""
        (o1, o2), n1, n2 = self.layout.oversampling, self.layout.n1, self.layout.n2
        beams = self.layout.beams.reshape(n1, o1, n2, o2, -1)
        return beams.transpose(1, 3, 2, 0, 4).reshape(o1 * o2, n1 * n2, -1)

    def delays(self, reports: Reports) -> Array:
        """Return n3, [row, M]."""
        places = combination_of(reports.i16, self.window - 1, self.num_delays - 1) + 1
        # Places from the window's start on lie just below delay 0.
        start = (reports.i15[:, None] - 1) % self.window + 1
        delays = places + (places >= start) * (self.num_subbands - self.window)
        return np.concatenate([np.zeros((len(delays), 1), np.int64), delays], axis=1)

    def strongest(self, bitmap: Array, i18: Array) -> Array:
        """Return each row's strongest beam. Only at rank 1 does i18 count kept ones at delay 0."""
        if self.rank > 1:
            return i18 % (2 * self.num_beams)
        return np.argmax(np.cumsum(bitmap[..., 0], axis=1) > i18[:, None], axis=1)

    def indicator(self, bitmap: Array, strongest: Array) -> Array:
        """Return i18: the reverse of `strongest`."""
        if self.rank > 1:
            return strongest
        return np.cumsum(bitmap[..., 0], axis=1)[np.arange(len(bitmap)), strongest] - 1

    def beam_weights(self, reports: Reports, delays: Array | None = None) -> Array:
        """Return [row, beam of 2 L, subband]: the coefficients summed over their delays.

        Args:
            delays: those of the reports, if they are at hand.
        """
        delays = self.delays(reports) if delays is None else delays
        rows, half = np.arange(len(reports.i12)), self.num_beams
        strongest = self.strongest(reports.bitmap, reports.i18)
        weaker = (np.arange(2 * half) >= half) != (strongest >= half)[:, None]
        references = np.where(weaker, REFERENCE_AMPLITUDES[reports.k1][:, None], 1.0)
        amplitudes = reports.bitmap * references[..., None] * AMPLITUDES[reports.k2]
        coefficients = amplitudes * _PHASES[reports.c]
        coefficients[rows, strongest, 0] = 1
        weights = coefficients @ self.delay_basis[delays]
        # Where the delays cancel, the standard divides by zero. The strongest beam stands in.
        row, subband = np.nonzero(energies(weights).sum(axis=1) < 1e-18)
        weights[row, strongest[row], subband] = 1
        return weights

    def precoders(self, reports: Reports) -> Array:
        """Return [row, subband, port], of unit length."""
        count = len(reports.i12)
        weights = self.beam_weights(reports).reshape(count, 2, self.num_beams, -1)
        chosen = combination_of(reports.i12, self.layout.size, self.num_beams)
        beams = self.beam_bases[reports.rotation[:, None], chosen]
        halves = weights.swapaxes(2, 3) @ beams[:, None]
        return unit(halves.swapaxes(1, 2).reshape(count, self.num_subbands, -1))
