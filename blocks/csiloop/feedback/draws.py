"""Training draws as a scheme gets them."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from csiloop.arrays import Array
from csiloop.channel.interface import Ageing, Channel
from csiloop.channel.statistics import ChannelStatistics
from csiloop.channel.taps.fading import FadingSource
from csiloop.errors import InputError, UnfitSchemeError
from csiloop.runtime.block import Block, EndOfStream
from csiloop.runtime.random import training_seed

_BYTES_AT_ONCE = 2**24
_BYTES_ON_DEMAND, _MOST_FRAMES_ON_DEMAND = 2**23, 256


@dataclass(frozen=True, eq=False)
class TrainingDraws:
    """True channels that no run scores. A request always gives the same ones."""

    source: Callable[[Ageing], Block]
    ageing: Ageing
    #: Frames in all, if the source ends.
    available: int | None = None
    channel: Channel | None = None

    @classmethod
    def of(cls, channel: Channel, ageing: Ageing) -> "TrainingDraws":
        return cls(
            channel.training_source, ageing.without_drops(), channel.training().num_frames, channel
        )

    @classmethod
    def of_statistics(cls, statistics: ChannelStatistics, doppler: float | None) -> "TrainingDraws":
        def source(ageing: Ageing) -> Block:
            return FadingSource(statistics, 1, doppler=ageing.doppler)

        return cls(source, Ageing(1.0, doppler, doppler))

    @property
    def origin(self) -> dict[str, Any]:
        """All that single draws depend on, as `Channel.origin` gives it."""
        return self.channel.origin if self.channel else {}

    def scores_any_of(self, origin: dict[str, Any]) -> bool:
        return bool(self.channel and self.channel.scores_any_of(origin))

    def channels(self, count: int) -> Array:
        """Return [draw, antenna, subcarrier]."""
        return np.concatenate(list(self.batches(count)))

    def batches(self, count: int) -> Iterator[Array]:
        """Yield the same a few megabytes at a time, and only on demand."""
        _check_counts(count)
        source = self.source(self.ageing.independent())
        source.reset(training_seed())
        response = source.outputs["response"]
        at_once = max(min(_BYTES_ON_DEMAND // response.frame_bytes, _MOST_FRAMES_ON_DEMAND), 1)
        # Absent users leave gaps, which later frames fill while there are any.
        with contextlib.suppress(EndOfStream):
            while count > 0:
                frames = source.process({}, min(at_once, -(-count // response.shape[0])), [])[0]
                batch = frames[self._is_there(frames)][:count]
                count -= len(batch)
                yield batch

    def _is_there(self, frames: Array) -> Array:
        """Return [frame, row], alike for all the rows of one user."""
        if self.available is None or self.channel is None:
            return np.ones(frames.shape[:2], bool)
        is_there = frames.any(axis=(2, 3))
        rank = self.channel.scenario.rank or 1
        return is_there.reshape(len(frames), -1, rank).any(axis=-1).repeat(rank, axis=1)

    def sequences(self, count: int, length: int, step: int) -> Array:
        """Return [sequence, report, antenna, subcarrier], with `step` frames between reports."""
        _check_counts(count, length)
        source, available = self.source(self.ageing), self.available
        runs = -(-count // source.outputs["response"].shape[0])
        if available is not None and not (runs := min(runs, available // (length * step))):
            raise UnfitSchemeError(
                f"the scheme learns from runs of {length * step} frames, and the learning part "
                f"has {available}; raise --learn-frames"
            )
        found = []
        for run in range(runs):
            # An endless source starts afresh, and one that ends carries on.
            if run == 0 or available is None:
                source.reset(training_seed(1 + run))
            frames = np.concatenate(list(_reports(source, length * step, step)))
            found.append(frames.swapaxes(0, 1)[self._is_there(frames).all(axis=0)])
        return np.concatenate(found)[:count]


def _check_counts(*counts: int) -> None:
    if not all(isinstance(count, int | np.integer) and count > 0 for count in counts):
        raise InputError(f"ask for training draws in whole numbers from 1 up, not {counts}")


def _reports(source: Block, num_frames: int, step: int) -> Iterator[Array]:
    """Yield every `step`-th of the next responses, until there are enough or the source ends."""
    frame_bytes = sum(port.frame_bytes for port in source.outputs.values())
    batch = max(_BYTES_AT_ONCE // (frame_bytes * step), 1) * step
    with contextlib.suppress(EndOfStream):
        for done in range(0, num_frames, batch):
            yield source.process({}, min(batch, num_frames - done), [])[0][::step]
