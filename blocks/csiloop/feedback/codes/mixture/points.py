"""The few frequencies at which a report gives the channel's direction."""

from dataclasses import dataclass

import numpy as np

from csiloop.arrays import Array, phases
from csiloop.channel.grid import Grid
from csiloop.channel.layers import TONES_PER_BLOCK, subband_tones
from csiloop.errors import InputError
from csiloop.feedback.codes.mixture.matching import adjoint
from csiloop.feedback.codes.subbands import Subbands, by_subband, interpolate, unit


@dataclass(frozen=True, eq=False)
class Points:
    """One point for each run of `width` neighbouring tones, from the lowest frequency up.

    Attributes:
        held: the channel is constant in a run, so there is nothing to interpolate.
    """

    runs: Subbands
    width: int
    held: bool

    @classmethod
    def of(cls, grid: Grid, width: int, held: bool) -> "Points":
        return cls(Subbands.of(grid, -(-grid.num_tones // width), width), width, held)

    @classmethod
    def suiting(cls, grid: Grid, channels: Array, most: int) -> "Points":
        """Take NR's subbands if `channels` are constant in them, and else at most `most` runs."""
        subbands = cls.of(grid, subband_tones(grid), held=True)
        if len(subbands.runs.centres) <= most:
            runs = by_subband(channels, subbands.runs.members)
            if all((run == run[..., :1]).all() for run in runs):
                return subbands
        step = TONES_PER_BLOCK if subbands.width > 1 else 1
        return cls.of(grid, step * -(-grid.num_tones // (step * most)), held=False)

    def directions(self, channels: Array) -> Array:
        """From [report, antenna, subcarrier] to unit columns [report, antenna, point].

        A run's tones are brought into phase with its middle one, and added.
        """
        sums = []
        for run in by_subband(channels.astype(np.complex64, copy=False), self.runs.members):
            middle = run[..., run.shape[2] // 2, None]
            sums.append(run @ adjoint(phases(adjoint(middle) @ run)))
        found = np.concatenate(sums, axis=2)
        if not np.isfinite(found).all():
            raise InputError("the channel estimate holds NaN or infinity")
        return unit(found, axis=1)

    def spread(self, columns: Array) -> Array:
        """From [report, antenna, point] to unit vectors [report, antenna, subcarrier]."""
        directions = unit(columns, axis=1)
        if self.held:
            return directions.take(self.runs.members.argmax(axis=0), axis=2)
        return interpolate(directions.swapaxes(1, 2), self.runs.centres, self.runs.grid)
