"""What the schemes from standards share: ranking the configurations that the budget allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from csiloop.arrays import Array
from csiloop.channel.grid import Grid
from csiloop.digests import short_digest
from csiloop.feedback.codes.subbands import interpolate, unit
from csiloop.feedback.ranked import RankedScheme
from csiloop.feedback.scheme import FeedbackSetup, Message
from csiloop.runtime.random import RandomStream

# Enough to rank configurations, as all see the same draws.
_RANKING_DRAWS = 64
# On the latest draws, as every budget of a sweep ranks much the same configurations.
_errors: dict[str, dict[tuple[type, str, bytes], float]] = {}


class Code(Protocol):
    """A standard's format. Packed reports are [report, byte]."""

    @property
    def num_bits(self) -> int: ...

    def encode(self, layers: Array, tones: Array, /) -> Array:
        """From [report, layer, antenna, subcarrier]. Only each tone's direction counts."""

    def decode(self, packed: Array) -> Array:
        """Return precoders [report, layer, subband, antenna]."""

    def lengths(self, packed: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Configuration:
    """One legal way to report.

    Attributes:
        tones: which subcarriers each precoder is for, as the code takes them.
        centres: the frequency that each precoder stands for.
    """

    code: Code
    tones: Array
    centres: Array
    details: dict[str, Any]
    notes: tuple[str, ...] = ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Configuration":
        # It never changes, and copying a whole ranking for each end took most of a short trial.
        return self

    def encode(self, layers: Array) -> Array:
        return self.code.encode(layers, self.tones)

    def decode(self, packed: Array, grid: Grid) -> Array:
        """Return unit vectors [report, layer, antenna, subcarrier]."""
        return interpolate(self.code.decode(packed).conj().astype(np.complex64), self.centres, grid)


class StandardScheme(RankedScheme[Configuration]):
    """Ranks the configurations that fit by their direction error on training draws.

    Args:
        fixed: the user narrowed the configurations, so the cheapest runs even if none fits.
    """

    direction_only = joins_layers = True
    search_cost = 4
    given_beforehand = "its best setting"
    #: Whether a report may be shorter than the configuration's longest.
    variable = False

    def __init__(
        self, setup: FeedbackSetup, name: str, configurations: Sequence[Configuration], fixed: bool
    ) -> None:
        super().__init__(setup)
        fitting = [each for each in configurations if each.code.num_bits <= setup.bits]
        cheapest = min(configurations, key=lambda each: each.code.num_bits)
        if not fitting and not fixed:
            raise setup.too_small(name, cheapest.code.num_bits)
        self.overrides_budget = fixed
        self.take_first_of(_by_accuracy(setup, fitting) if fitting[1:] else fitting or [cheapest])

    def configure(self, choice: Configuration) -> None:
        self._chosen, self.details = choice, dict(choice.details)
        self.message = Message.bits(choice.code.num_bits, self.variable)
        self.notes += choice.notes

    def encode(self, channel: Array, random: RandomStream) -> Array:
        layers = channel.reshape(-1, self.setup.rank, *channel.shape[2:])
        return self._chosen.encode(layers).reshape(len(channel), -1, *self.message.port.shape)

    def lengths(self, message: Array) -> Array:
        return self._chosen.code.lengths(_reports(message)).reshape(message.shape[:2])

    def reconstruct(self, message: Array, random: RandomStream) -> Array:
        statistics = self.setup.statistics
        directions = self._chosen.decode(_reports(message), statistics.grid)
        typical_norm = math.sqrt(self.setup.num_antennas * statistics.power)
        return typical_norm * directions.reshape(len(message), -1, *directions.shape[2:])


def _reports(message: Array) -> Array:
    return message.reshape(-1, message.shape[2])


def _by_accuracy(setup: FeedbackSetup, configurations: list[Configuration]) -> list[Configuration]:
    draws = unit(setup.training_channels(_RANKING_DRAWS * setup.rank), axis=1)
    layers = draws.reshape(-1, setup.rank, *draws.shape[1:])

    grid = setup.statistics.grid
    on = short_digest(repr(layers.shape).encode() + layers.tobytes() + grid.frequencies.tobytes())
    if on not in _errors:
        _errors.clear()
    known = _errors.setdefault(on, {})

    def error_and_cost(each: Configuration) -> tuple[float, int]:
        if (key := (type(each.code), repr(each.details), each.tones.tobytes())) not in known:
            found = each.decode(each.encode(layers), grid)
            error = 1 - np.mean(np.abs(np.sum(found.conj() * layers, axis=2)) ** 2)
            known[key] = round(float(error), 6)
        return known[key], each.code.num_bits

    return sorted(configurations, key=error_and_cost)
