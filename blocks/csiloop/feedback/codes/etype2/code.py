"""Enhanced Type II reports as bits, at the sizes of TS 38.212 (Tables 6.3.2.1.2-1A and -8).

The order of the fields is ours. The standard sorts coefficients by priority so that a report can
be cut short, which nothing here does.
"""

import functools
import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from csiloop.arrays import Array
from csiloop.feedback.codes.etype2.format import (
    AMPLITUDES,
    NUM_PHASES,
    REFERENCE_AMPLITUDES,
    EnhancedTypeTwoFormat,
    Reports,
)
from csiloop.feedback.codes.etype2.search import search
from csiloop.feedback.codes.fields import pack_fields, unpack_fields
from csiloop.feedback.codes.nr_array import bits_for
from csiloop.feedback.codes.subbands import check_layers, check_members, in_batches
from csiloop.feedback.packing import unpack_bits

# The search holds twenty guesses for each layer, and this many layers stay in the cache.
_LAYERS_AT_ONCE = 64

Content = TypeVar("Content")


class _Fields(NamedTuple, Generic[Content]):
    """A report's kinds of field, in order. Those whose size follows the count come last."""

    coefficients: Content
    rotation: Content
    i12: Content
    i15: Content
    i16: Content
    k1: Content
    bitmap: Content
    i18: Content
    k2: Content
    c: Content


class EnhancedTypeTwoCode(EnhancedTypeTwoFormat):
    """A report is Part 1's count of coefficients, then Part 2's PMI. It has no RI and no CQI."""

    @functools.cached_property
    def _widest(self) -> _Fields[list[int]]:
        rank, others = self.rank, self.num_kept - self.rank
        return _Fields(
            coefficients=[bits_for(self.num_allowed)],
            rotation=[bits_for(math.prod(self.layout.oversampling))],
            i12=[bits_for(math.comb(self.layout.size, self.num_beams))],
            i15=[bits_for(self.window) if self.window < self.num_subbands else 0],
            i16=[bits_for(math.comb(self.window - 1, self.num_delays - 1))] * rank,
            k1=[bits_for(len(REFERENCE_AMPLITUDES))] * rank,
            bitmap=[1] * (2 * self.num_beams * self.num_delays * rank),
            i18=[bits_for(self.num_kept if rank == 1 else 2 * self.num_beams)] * rank,
            k2=[bits_for(len(AMPLITUDES))] * others,
            c=[bits_for(NUM_PHASES)] * others,
        )

    @functools.cached_property
    def widths(self) -> list[int]:
        """The bits of each field of the largest report."""
        return [width for kind in self._widest for width in kind]

    @property
    def num_bits(self) -> int:
        """The size of the largest report."""
        return sum(self.widths)

    @property
    def pmi_bits(self) -> int:
        """The largest report without Part 1's count."""
        return sum(self.widths[1:])

    def lengths(self, packed: Array) -> Array:
        """Return [report]: the bits of each of [report, byte], which its count settles."""
        return self._sent_widths(self._counts(packed)).sum(axis=1)

    def encode(self, layers: Array, members: Array) -> Array:
        """Return [report, byte] for channel rows [report, layer, port, subcarrier].

        Args:
            members: [subband, subcarrier], 1 where the tone belongs.
        """
        check_layers(layers, self.rank, 2 * self.layout.size)
        check_members(members, self.num_subbands, layers)

        def encode_batch(batch: Array) -> Array:
            return self.pack(search(self, batch.reshape(-1, *batch.shape[2:]), members))

        return in_batches(encode_batch, layers, _LAYERS_AT_ONCE // self.rank)

    def decode(self, packed: Array) -> Array:
        """Return precoders [report, layer, subband, port], of unit length but not orthogonal."""
        precoders = self.precoders(self.unpack(packed))
        return precoders.reshape(len(packed), self.rank, *precoders.shape[1:])

    def pack(self, reports: Reports) -> Array:
        """Return [report, byte]: each report at its true size, with zeros after it."""

        def joined(rows: Array) -> Array:
            return rows.reshape(len(rows) // self.rank, -1)

        places, exists = self._slots(reports.bitmap, reports.i18)
        counts = exists.sum(axis=1) + self.rank
        fields = _Fields(
            coefficients=counts - 1,
            rotation=reports.rotation[:: self.rank],
            i12=reports.i12[:: self.rank],
            i15=reports.i15[:: self.rank],
            i16=joined(reports.i16),
            k1=joined(reports.k1),
            bitmap=joined(reports.bitmap),
            i18=joined(reports.i18),
            k2=np.take_along_axis(joined(reports.k2), places, axis=1) * exists,
            c=np.take_along_axis(joined(reports.c), places, axis=1) * exists,
        )
        return pack_fields(np.column_stack(fields), self._sent_widths(counts), self.widths)

    def unpack(self, packed: Array) -> Reports:
        """The reverse of `pack`. If damage sets more bitmap bits than the count, the last go."""
        counts = self._counts(packed)
        fields = self._split(unpack_fields(packed, self._sent_widths(counts), self.widths))
        shape = (len(packed) * self.rank, 2 * self.num_beams, self.num_delays)
        marked, i18 = fields.bitmap.reshape(shape), fields.i18.ravel()
        places, exists = self._slots(marked, i18)
        exists &= self._have_values(counts)

        def spread(values: Array) -> Array:
            full = np.zeros_like(fields.bitmap)
            np.put_along_axis(full, places, values * exists, axis=1)
            return full.reshape(shape)

        bitmap, strongest = spread(exists), self.strongest(marked, i18)
        bitmap[np.arange(len(bitmap)), strongest, 0] = 1
        return Reports(
            rotation=fields.rotation.repeat(self.rank),
            i12=fields.i12.repeat(self.rank),
            i15=fields.i15.repeat(self.rank),
            i16=fields.i16.ravel(),
            i18=self.indicator(bitmap, strongest),
            k1=fields.k1.ravel(),
            bitmap=bitmap,
            k2=spread(fields.k2),
            c=spread(fields.c),
        )

    def _split(self, fields: Array) -> _Fields[Array]:
        """Return views of [report, field], one for each kind."""
        ends = np.cumsum([len(kind) for kind in self._widest])
        return _Fields(*np.split(fields, ends[:-1], axis=1))

    def _counts(self, packed: Array) -> Array:
        """Return K [report]. Damage may leave a count that no report has, so it is clipped."""
        counts = unpack_bits(packed, self._widest.coefficients)[:, 0] + 1
        return np.clip(counts, self.rank, self.num_kept)

    def _have_values(self, counts: Array) -> Array:
        """Return [report, slot]: which k2 and c are sent. A layer's strongest has none."""
        return np.arange(self.rank, self.num_kept) < counts[:, None]

    def _sent_widths(self, counts: Array) -> Array:
        """Return [report, field] for reports of `counts` coefficients."""
        widths = np.tile(self.widths, (len(counts), 1))
        fields, unsent = self._split(widths), ~self._have_values(counts)
        fields.k2[unsent] = fields.c[unsent] = 0
        if self.rank == 1:
            fields.i18[:, 0] = np.ceil(np.log2(counts))
        return widths

    def _slots(self, bitmap: Array, i18: Array) -> tuple[Array, Array]:
        """Where the coefficients with a k2 and a c stand, [report, slot], and which exist."""
        sent = bitmap.astype(bool)
        sent[np.arange(len(sent)), self.strongest(bitmap, i18), 0] = False
        sent = sent.reshape(len(sent) // self.rank, -1)
        places = np.argsort(~sent, axis=1, kind="stable")[:, : self.num_kept - self.rank]
        return places, np.take_along_axis(sent, places, axis=1)
