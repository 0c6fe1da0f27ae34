"""A file's snapshots as a run gets them: scaled and aligned by what its learning part shows."""

import functools
import logging
import math
from collections.abc import Iterator

import numpy as np

from csiloop.arrays import Array
from csiloop.channel.files.alignment import Aligner, learn_aligner
from csiloop.channel.files.cleaning import chunk_rows, spread
from csiloop.channel.files.contents import Contents
from csiloop.channel.layers import in_phase_along_the_band
from csiloop.channel.regularised import Regularised, regularised_statistics
from csiloop.channel.statistics import leading_phases
from csiloop.channel.tap_fit import TapFit, learn_tap_fit

_log = logging.getLogger("csiloop")
#: The statistics come from snapshots of this many values, within these counts of them.
STATISTICS_VALUES, _FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS = 2**25, 256, 8192
_ALIGNMENT_VALUES, _FEWEST_ALIGNED = 2**16, 8
_FITTED_VALUES = 2**18
# Learning from more takes long enough to be announced.
_QUICK_VALUES = 2**21


class MeasuredChannel:
    """Whatever takes time is learned on its first use.

    Args:
        by_snapshot: give every snapshot unit power, and not just the learning part as a whole.
        aligns: take each snapshot's timing offset and phase off.

    Attributes:
        gain_db: the one gain applied to the whole file, if there is one.
        user_gains: [user], mean powers in the learning part after that.
    """

    def __init__(self, contents: Contents, by_snapshot: bool, aligns: bool) -> None:
        self.contents, self.by_snapshot, self.aligns = contents, by_snapshot, aligns
        powers = contents.powers(contents.learning)
        self._power = float(powers[powers > 0].mean())
        self.gain_db = None if by_snapshot else -10 * math.log10(self._power)
        scaled = self.powers(contents.learning)
        counts = np.count_nonzero(scaled, axis=0)
        # A user who comes later is taken to be like the others.
        gains = np.where(counts, scaled.sum(axis=0) / np.maximum(counts, 1), 1.0)
        self.user_gains = np.maximum(gains, 1e-12)

    def powers(self, places: Array) -> Array:
        """Return [row, user], each snapshot's mean power in a run."""
        stored = self.contents.powers(places)
        return (stored > 0).astype(float) if self.by_snapshot else stored / self._power

    def responses(self, places: Array) -> Array:
        """Return [row, user, user_antenna, antenna, subcarrier]."""
        aligned = self._aligned(places)
        if not self.aligns:
            return aligned
        anchors = np.sum(aligned * self._strongest_component.conj(), axis=(3, 4), keepdims=True)
        # At 45 degrees its two parts keep the equal variances that the quantisers expect.
        return aligned * np.exp(1j * (np.pi / 4 - np.angle(anchors)))

    def snapshots(self, places: Array) -> Iterator[Array]:
        """Yield [snapshot, antenna, subcarrier] of the users who are there, at unit gain.

        A user's antennas share its gain, so they count as more snapshots of it.
        """
        at_once = chunk_rows(self.contents.file)
        for some in np.split(places, range(at_once, len(places), at_once)):
            unit = self._at_unit_gain(self._aligned(some), some)
            yield unit.reshape(-1, *unit.shape[2:])

    @functools.cached_property
    def learned(self) -> Regularised:
        contents, (users, user_antennas, antennas, tones) = self.contents, self.contents.shape
        most = min(max(STATISTICS_VALUES // (antennas * tones), _FEWEST_SNAPSHOTS), _MOST_SNAPSHOTS)
        places = spread(contents.learning, -(-most // (users * user_antennas)))
        count = int(np.count_nonzero(contents.powers(places))) * user_antennas
        if count * antennas * tones > _QUICK_VALUES:
            _log.warning("learning statistics from %d snapshots of %s", count, contents.file.path)
        return regularised_statistics(contents.grid, self.snapshots(places), count)

    @functools.cached_property
    def to_taps(self) -> TapFit:
        rows = self._align(self._examples).reshape(-1, self.contents.shape[-1])
        return learn_tap_fit(self.contents.grid, _some(rows))

    def _scaled(self, places: Array) -> Array:
        stored = self.contents.powers(places)
        amplitudes = np.sqrt(self.powers(places) / np.where(stored > 0, stored, 1))
        return self.contents.read(places) * amplitudes[:, :, None, None, None]

    def _at_unit_gain(self, rows: Array, places: Array) -> Array:
        """Return [snapshot, user_antenna, antenna, subcarrier]."""
        unit = rows / np.sqrt(self.user_gains)[:, None, None, None]
        return unit[self.contents.powers(places) > 0]

    def _aligned(self, places: Array) -> Array:
        scaled = self._scaled(places)
        return self._align(scaled.reshape(len(scaled), -1, *scaled.shape[3:])).reshape(scaled.shape)

    def _align(self, responses: Array) -> Array:
        if not self.aligns:
            return responses
        if self.contents.file.has("subband"):
            rising = np.argsort(self.contents.grid.frequencies)
            return in_phase_along_the_band(responses[..., rising])[..., np.argsort(rising)]
        return self._aligner(responses)

    @functools.cached_property
    def _examples(self) -> Array:
        """A few snapshots of the learning part, [snapshot, 1, antenna, subcarrier]."""
        contents = self.contents
        most = max(_ALIGNMENT_VALUES // math.prod(contents.shape), _FEWEST_ALIGNED)
        places = spread(contents.learning, most)
        found = self._at_unit_gain(self._scaled(places), places)
        found = found.reshape(-1, 1, *found.shape[2:])
        return spread(found, max(_ALIGNMENT_VALUES // found[0].size, _FEWEST_ALIGNED))

    @functools.cached_property
    def _aligner(self) -> Aligner:
        if self._examples.size > _QUICK_VALUES // 4:
            _log.warning("learning the timing offsets of %s", self.contents.file.path)
        return learn_aligner(self.contents.grid, self._examples)

    @functools.cached_property
    def _strongest_component(self) -> Array:
        """[antenna, subcarrier]: the strongest direction of the array, times that of the band."""
        examples = self._align(self._examples).reshape(-1, *self._examples.shape[2:])
        across, along = (
            _strongest_direction(each.reshape(-1, each.shape[-1]))
            for each in (examples.swapaxes(1, 2), examples)
        )
        return np.outer(across, along)


def _strongest_direction(rows: Array) -> Array:
    strongest = np.linalg.svd(_some(rows), full_matrices=False)[2][:1].T
    return (strongest / leading_phases(strongest))[:, 0]


def _some(rows: Array) -> Array:
    return spread(rows, max(_FITTED_VALUES // rows.shape[1], 1))
