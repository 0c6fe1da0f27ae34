"""Random vector quantisation of the direction (section IV)."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from pydantic import PositiveInt

from csiloop import theory
from csiloop.arrays import Array, as_complex64
from csiloop.errors import UnfitSchemeError
from csiloop.feedback.packing import pack_bits, unpack_bits
from csiloop.feedback.ranked import RankedScheme
from csiloop.feedback.scheme import Assumption, FeedbackSetup, Message, RateGaps, whole
from csiloop.kernels import simd
from csiloop.kernels.compiler import inlined, kernel
from csiloop.runtime.random import RandomStream

MAX_SEARCH_BITS = 14
# A codebook serves one frame for each 256 words: large ones hardly differ from each other.
_WORDS_PER_FRAME = 256


class RandomVectorQuantizer(RankedScheme[int]):
    """One direction for each cluster of subcarriers, from each user's own random codebook.

    Args:
        clusters: J. The default maximises Theorem 2's bound, and the next best are its
            alternatives. Over a noisy link a cluster has no more bits than can be searched.
        search: `auto` searches real codebooks of up to 2^14 words, and past that draws the
            result from its exact distribution; `emulated` always draws.
        budget: `paper` gives only alpha_fb (M - 1) channel uses, as its footnote 2 does.
    """

    direction_only = True
    given_beforehand = "its best setting"

    def __init__(
        self,
        setup: FeedbackSetup,
        clusters: PositiveInt | None = None,
        search: Literal["auto", "emulated"] = "auto",
        budget: Literal["full", "paper"] = "full",
        assume: Assumption = "true-statistics",
    ) -> None:
        super().__init__(setup)
        num_antennas, grid = setup.num_antennas, setup.statistics.grid
        if num_antennas < 2:
            raise UnfitSchemeError("rvq sends a direction, which takes at least 2 antennas")
        share = (num_antennas - 1) / num_antennas if budget == "paper" else 1.0
        self._alpha = setup.channel_uses * share / (num_antennas - 1)
        self._total_bits = whole(setup.capacity_bits * share)
        self._counts = [clusters] if clusters else grid.cluster_counts()
        assumed = setup.assumed(assume).compact_factor
        self._searches = search == "auto"
        self._counts.sort(key=lambda count: self._gap(assumed, count))
        self.take_first_of(self._counts)

    def _bits_for(self, count: int) -> int:
        bits = self._total_bits // count
        return min(bits, MAX_SEARCH_BITS) if self.setup.noisy_link else bits

    def configure(self, choice: int) -> None:
        num_antennas, count = self.setup.num_antennas, choice
        self._centres, self._membership = self.setup.statistics.grid.clusters(count)
        self._bits = self._bits_for(count)
        self._is_real = self._searches and self._bits <= MAX_SEARCH_BITS
        num_bits = count * self._bits
        emulated = Message.emulated((num_antennas, count), num_bits)
        self.message = Message.bits(num_bits) if self._is_real else emulated
        self.details = {"clusters": count, "bits_per_cluster": self._bits}
        self._cached: tuple[tuple[int, ...], Array] = ((), np.empty(0))

    def encode(self, channel: Array, random: RandomStream) -> Array:
        vectors = channel.take(self._centres, axis=-1)
        if not self._is_real:
            return draw_quantised(vectors, self._bits, random)
        indices = np.empty((*channel.shape[:2], len(self._centres)), np.int64)
        for frames, codebooks in self._codebooks(random, *channel.shape[:2]):
            indices[frames] = nearest_words(vectors[frames], codebooks)
        return pack_bits(indices, [self._bits] * len(self._centres))

    def reconstruct(self, message: Array, random: RandomStream) -> Array:
        words = message
        if self._is_real:
            indices = unpack_bits(message, [self._bits] * len(self._centres))[:, :, None]
            words = np.concatenate(
                [
                    np.take_along_axis(codebooks[None], indices[frames], axis=-1)
                    for frames, codebooks in self._codebooks(random, *message.shape[:2])
                ]
            )
        typical_norm = math.sqrt(self.setup.num_antennas * self.setup.statistics.power)
        words = words * (typical_norm / np.linalg.norm(words, axis=2, keepdims=True))
        return words.take(self._membership, axis=-1)

    def rate_gaps(self) -> RateGaps:
        setup, count = self.setup, len(self._centres)
        high_snr = {}
        if count == setup.num_tones and setup.feedback_snr == setup.snr:
            high_snr["eq17"] = theory.rvq_gap_high_snr(
                setup.snr, setup.statistics.power, self._alpha, count
            )
        return RateGaps(self._gap(setup.statistics.compact_factor, count), high_snr=high_snr)

    def keeps_multiplexing_gain(self) -> bool:
        # With one component the direction is the same on every subcarrier.
        flat = self.setup.statistics.compact_factor.shape[1] == 1
        exact = [count for count in self._counts if flat or count == self.setup.num_tones]
        return any(self._alpha >= count - 1e-9 for count in exact)

    def _gap(self, factor: Array, count: int) -> float:
        centres, membership = self.setup.statistics.grid.clusters(count)
        bits = self._bits_for(count)
        return theory.rvq_gap(
            self.setup.snr, self.setup.num_antennas, bits, factor, centres[membership]
        )

    def _codebooks(
        self, random: RandomStream, num_frames: int, num_users: int
    ) -> Iterator[tuple[slice, Array]]:
        """Yield runs of the batch's frames, each with its codebooks [user, antenna, word]."""
        period, first = max(2**self._bits // _WORDS_PER_FRAME, 1), random.first_frame
        shape = (1, num_users, self.setup.num_antennas, 2**self._bits)
        for epoch in range(first // period, (first + num_frames - 1) // period + 1):
            key = (random.seed, epoch, num_users)
            if self._cached[0] != key:
                self._cached = key, random.child("codebooks").seek(epoch).complex_normal(shape)[0]
            yield (
                slice(max(epoch * period - first, 0), (epoch + 1) * period - first),
                self._cached[1],
            )


def nearest_words(vectors: Array, codebooks: Array) -> Array:
    """Eq. 13: for vectors [frame, user, antenna, cluster], the index of the best-aligned word."""
    indices = np.zeros((*vectors.shape[:2], vectors.shape[3]), np.int64)
    tile = simd.tile(4, vectors.shape[2])
    _search(as_complex64(vectors), codebooks, tile, np.zeros(indices.shape, np.float32), indices)
    return indices


@inlined
def _alignments(tile: Array, vectors: Array, frame: int, user: int, cluster: int) -> Any:
    """Of the words in the tile's four rows, which share each load of the vector."""
    a = b = c = d = simd.splat(0j)
    for m in range(vectors.shape[2]):
        entry = vectors[frame, user, m, cluster]
        a = simd.add_product(a, simd.get(tile, 0, m), entry)
        b = simd.add_product(b, simd.get(tile, 1, m), entry)
        c = simd.add_product(c, simd.get(tile, 2, m), entry)
        d = simd.add_product(d, simd.get(tile, 3, m), entry)
    return simd.abs2(a), simd.abs2(b), simd.abs2(c), simd.abs2(d)


@kernel("complex64[4] complex64[3] -> float32[4] float32[3] int64[3]")
def _search(vectors: Array, codebooks: Array, tile: Array, best: Array, indices: Array) -> None:
    """The tile holds four vectors of words, conjugated and at unit length, or zero past the end."""
    num_frames, num_users, num_antennas, num_clusters = vectors.shape
    scores = np.empty(4 * simd.LANES, np.float32)
    for user in range(num_users):
        for first in range(0, codebooks.shape[2], 4 * simd.LANES):
            for row in range(4):
                energy, word = simd.splat(1e-30), first + row * simd.LANES
                for m in range(num_antennas):
                    energy += simd.abs2(simd.load(codebooks, (user, m, word)))
                scale = 1.0 / simd.sqrt(energy)
                for m in range(num_antennas):
                    simd.put(tile, row, m, simd.conj(simd.load(codebooks, (user, m, word))) * scale)
            for frame in range(num_frames):
                for cluster in range(num_clusters):
                    found = _alignments(tile, vectors, frame, user, cluster)
                    pairs = simd.maximum(found[0], found[1]), simd.maximum(found[2], found[3])
                    most = simd.largest(simd.maximum(pairs[0], pairs[1]))
                    if most > best[frame, user, cluster]:
                        for row in range(4):
                            simd.store(scores, (row * simd.LANES,), found[row])
                        place = 0
                        while scores[place] < most:
                            place += 1
                        best[frame, user, cluster], indices[frame, user, cluster] = (
                            most,
                            first + place,
                        )


def draw_quantised(vectors: Array, bits: int, random: RandomStream) -> Array:
    """Draw what a search of 2^B words would give for vectors [frame, user, antenna, cluster].

    sin^2 of the error is the least of 2^B Beta(M - 1, 1) values, and its direction is isotropic.
    """
    num_frames, num_users, num_antennas, num_clusters = vectors.shape
    unit = vectors / np.maximum(np.linalg.norm(vectors, axis=2, keepdims=True), 1e-30)
    astray = random.complex_normal(vectors.shape)
    astray -= unit * np.sum(unit.conj() * astray, axis=2, keepdims=True)
    astray /= np.linalg.norm(astray, axis=2, keepdims=True)
    exponential = -np.log(random.uniform((num_frames, num_users, 1, num_clusters)))
    if bits < 60:
        error = (-np.expm1(-exponential * 2.0**-bits)) ** (1 / (num_antennas - 1))
    else:
        # The same to within rounding, and 2^-B itself may underflow.
        error = np.exp2((np.log2(exponential) - bits) / (num_antennas - 1))
    return np.sqrt(1 - error) * unit + np.sqrt(error) * astray
