"""The 3GPP Type I single-panel codebook at ranks 1 to 4: its reports, and a terminal's search."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from csiloop.arrays import Array
from csiloop.errors import InputError
from csiloop.feedback.codes.nr_array import LAYOUTS, MOST_LAYERS, PortLayout, bits_for
from csiloop.feedback.codes.nr_type1_words import Words, words_of
from csiloop.feedback.codes.subbands import (
    by_subband,
    check_layers,
    check_members,
    in_batches,
    unit,
)
from csiloop.feedback.packing import pack_bits, unpack_bits

# Words that span the same space tie. This much of each layer's own match decides among them,
# which is far above the rounding of float64 and far below any gain that matters.
_OWN_MATCH_WEIGHTS = np.array([1e-6, 1e-9, 1e-12, 0])
# Of the gains [report, subband, word, layer], about this many stay in the cache.
_GAINS_AT_ONCE = 2**17


@dataclass(frozen=True)
class TypeOneCode:
    """Indices are [..., field]: i11, i12, above rank 1 also i13, then each subband's i2.

    Ranks 3 and 4 have the same words in both modes.
    """

    layout: PortLayout
    mode: int
    num_subbands: int
    rank: int = 1

    @property
    def is_legal(self) -> bool:
        ports = 2 * self.layout.size
        return (
            (self.layout.n1, self.layout.n2) in LAYOUTS
            and self.mode in ((1, 2) if ports > 2 else (1,))
            and 1 <= self.rank <= min(ports, MOST_LAYERS)
        )

    @functools.cached_property
    def _words(self) -> Words:
        if not self.is_legal:
            raise InputError(
                f"Type I has no mode {self.mode} at rank {self.rank} "
                f"for (N1, N2) = ({self.layout.n1}, {self.layout.n2})"
            )
        return words_of(self.layout, self.mode, self.rank)

    @property
    def _wideband_ranges(self) -> tuple[int, ...]:
        return self._words.beam_of.shape[: 2 if self.rank == 1 else 3]

    @property
    def widths(self) -> list[int]:
        """Each field's bits (TS 38.212, Table 6.3.1.1.2-1)."""
        subband_bits = bits_for(self._words.beam_of.shape[3])
        return [*map(bits_for, self._wideband_ranges), *[subband_bits] * self.num_subbands]

    @property
    def num_bits(self) -> int:
        return sum(self.widths)

    def lengths(self, packed: Array) -> Array:
        """Return [report]: the bits of each of [report, byte], which never vary."""
        return np.full(len(packed), self.num_bits)

    def encode(self, layers: Array, members: Array) -> Array:
        """Return [report, byte], for the arguments of `best_indices`, with all tones alike."""
        return pack_bits(self.best_indices(unit(layers, axis=2), members), self.widths)

    def decode(self, packed: Array) -> Array:
        """Return precoders [report, layer, subband, port], with orthonormal layers."""
        return self.layer_precoders(unpack_bits(packed, self.widths))

    def layer_precoders(self, indices: Array) -> Array:
        """Return [..., layer, subband, port]. An index past its range wraps round."""
        words, ranges = self._words, self._wideband_ranges
        wideband = [indices[..., [field]] % size for field, size in enumerate(ranges)]
        if self.rank == 1:
            wideband.append(np.zeros_like(wideband[0]))
        word = (*wideband, indices[..., len(ranges) :])
        beams, patterns = words.beams[words.beam_of[word]], words.patterns[words.pattern_of[word]]
        blocks = patterns[..., None] * beams[..., None, :]
        ports = 2 * self.layout.size
        return blocks.reshape(*beams.shape[:-1], ports).swapaxes(-2, -3) / math.sqrt(ports)

    def best_indices(self, layers: Array, members: Array) -> Array:
        """Try every word for the most power received, summed over layers and tones.

        Of words that are equally good, the one whose first layer best matches the first wins.

        Args:
            layers: channel rows [report, layer, port, subcarrier], the strongest first.
            members: [subband, subcarrier], 1 where the tone belongs.
        """
        check_layers(layers, self.rank, 2 * self.layout.size)
        check_members(members, self.num_subbands, layers)
        size = max(_GAINS_AT_ONCE // (self._words.beam_of.size * self.num_subbands), 1)
        return in_batches(lambda batch: self._best_indices(batch, members), layers, size)

    def _best_indices(self, layers: Array, members: Array) -> Array:
        words, covariances = self._words, _covariances(layers, members)
        own = _OWN_MATCH_WEIGHTS[: self.rank, None, None, None] * covariances
        gains = self._gains(covariances.sum(axis=1, keepdims=True) + own)
        # [i2, wideband indices, layer]
        columns = np.moveaxis(words.beam_of * len(words.patterns) + words.pattern_of, 3, 0)
        columns = columns.reshape(len(columns), -1, self.rank)
        # [report, subband, i2, wideband indices]
        options = np.take(gains[:, 0], columns[..., 0], axis=-1)
        for layer in range(1, self.rank):
            options += np.take(gains[:, layer], columns[..., layer], axis=-1)
        best = options.max(axis=2).sum(axis=1).argmax(axis=1)
        i2 = options[np.arange(len(layers)), :, :, best].argmax(axis=2)
        return np.column_stack([*np.unravel_index(best, self._wideband_ranges), i2])

    @functools.cached_property
    def _outer_products(self) -> tuple[Array, Array]:
        """x x^H of the beams, [element pair, beam], and of the patterns, [block pair, pattern]."""
        beams, patterns = (
            np.einsum("wa,wb->abw", each, each.conj()).reshape(-1, len(each))
            for each in (self._words.beams, self._words.patterns)
        )
        return beams, patterns

    def _gains(self, covariances: Array) -> Array:
        """From R [report, layer, subband, port, port] to w^T R w*, for every beam and pattern."""
        beam_products, pattern_products = self._outer_products
        blocks, elements = self._words.patterns.shape[1], self._words.beams.shape[1]
        pairs = covariances.reshape(-1, blocks, elements, blocks, elements).swapaxes(2, 3)
        # One product for each report, so that its rounding does not depend on the batch.
        by_beam = pairs.reshape(len(covariances), -1, elements**2) @ beam_products
        by_beam = by_beam.reshape(len(covariances), -1, blocks**2, by_beam.shape[-1]).swapaxes(2, 3)
        gains = by_beam.reshape(len(covariances), -1, blocks**2) @ pattern_products
        return gains.real.reshape(*covariances.shape[:3], -1)


def _covariances(layers: Array, members: Array) -> Array:
    """Return [report, layer, subband, port, port]: the sum of h^T h* over a subband's tones."""
    subbands = (rows.astype(complex, order="C") for rows in by_subband(layers, members))
    return np.stack([rows @ rows.conj().swapaxes(2, 3) for rows in subbands], axis=2)
