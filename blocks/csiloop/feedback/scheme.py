"""What a feedback scheme is given, and what it must provide."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from csiloop.arrays import Array
from csiloop.channel.statistics import ChannelStatistics
from csiloop.errors import UnfitSchemeError
from csiloop.feedback.draws import TrainingDraws
from csiloop.runtime.block import Port
from csiloop.runtime.random import RandomStream

#: The value of a scheme's `assume` option.
Assumption = Literal["true-statistics", "independent-taps"]


@dataclass(frozen=True)
class FeedbackSetup:
    """All that a scheme is built from. Budgets are for one user and one report.

    Attributes:
        snr, feedback_snr: linear, with noise of unit variance.
        channel_uses: the budget, alpha_fb M.
        capacity_bits: what the link carries in those uses, before rounding down to `bits`.
        estimate_noise: the variance of white noise on the terminal's estimate, if it has any.
        noisy_link: bits will be modulated, so a message must not be emulated.
        doppler: the maximum Doppler shift times the time between frames, if the channel has one.
        delay: frames until a report steers the beams.
        report_period: frames between reports.
        ack_delay: reports until the encoder learns whether one arrived.
        rank: layers for each user. Unless the scheme `joins_layers`, each layer is a user to it,
            with its share of the budget.
        array: the base station's rows, columns and polarisations, if the scenario gives them.
    """

    statistics: ChannelStatistics
    snr: float
    feedback_snr: float
    channel_uses: float
    capacity_bits: float
    estimate_noise: float = 0.0
    noisy_link: bool = False
    num_users: int = 1
    doppler: float | None = None
    delay: int = 0
    report_period: int = 1
    ack_delay: int = 1
    sample_rate: float = 1e6
    rank: int = 1
    array: tuple[int, int, int] | None = None
    draws: TrainingDraws | None = field(default=None, repr=False, compare=False)

    def training_channels(self, count: int) -> Array:
        """Return true channels [draw, antenna, subcarrier] that no run scores.

        A file gives its learning part, which may hold fewer than `count`.
        """
        return draws_of(self).channels(count)

    def training_sequences(self, count: int, length: int) -> Array:
        """The same as [sequence, report, antenna, subcarrier], moving as the scenario's do."""
        return draws_of(self).sequences(count, length, self.report_period)

    def __deepcopy__(self, _: object) -> "FeedbackSetup":
        return self

    @property
    def num_antennas(self) -> int:
        return self.statistics.num_antennas

    @property
    def num_tones(self) -> int:
        return self.statistics.grid.num_tones

    @property
    def bits(self) -> int:
        """The most bits that a digital scheme may send."""
        return whole(self.capacity_bits)

    @property
    def alpha(self) -> float:
        return self.channel_uses / self.num_antennas

    def assumed(self, assume: Assumption) -> ChannelStatistics:
        """The statistics as both ends take them to be."""
        independent = assume == "independent-taps"
        return self.statistics.with_independent_taps() if independent else self.statistics

    def too_small(self, scheme: str, bits: int) -> UnfitSchemeError:
        """The error for a digital scheme whose smallest message has `bits` bits."""
        return UnfitSchemeError(
            f"{scheme} needs at least {bits} bits, and the budget gives {self.bits}; "
            "raise --alpha-fb or --feedback-bits"
        )


def draws_of(setup: FeedbackSetup) -> TrainingDraws:
    """A setup that was made by hand has only its statistics."""
    return setup.draws or TrainingDraws.of_statistics(setup.statistics, setup.doppler)


def whole(amount: float) -> int:
    """Round a budget down, forgiving the last digit: 0.29 * 100 is 28.999999999999996."""
    return math.floor(amount + 1e-9)


@dataclass(frozen=True)
class Message:
    """What one user sends in one report. Make one with `bits`, `symbols` or `emulated`."""

    kind: Literal["bits", "symbols", "emulated"]
    port: Port
    num_bits: int | None = None
    channel_uses: float | None = None
    variable: bool = False

    @classmethod
    def bits(cls, count: int, variable: bool = False) -> "Message":
        """Real bits, packed into uint8 from the top bit of the first byte on.

        Args:
            variable: `count` is only the most, and the scheme's `lengths` gives each message's.
        """
        return cls("bits", Port((-(-count // 8),), np.uint8), int(count), variable=variable)

    @classmethod
    def symbols(cls, count: int) -> "Message":
        """Complex symbols for the AWGN link, of mean power `feedback_snr` at most."""
        return cls("symbols", Port((count,)), channel_uses=int(count))

    @classmethod
    def emulated(
        cls, shape: tuple[int, ...], num_bits: int | None = None, channel_uses: float | None = None
    ) -> "Message":
        """Complex values that stand for a message that cannot be built, with its nominal cost."""
        return cls("emulated", Port(shape), num_bits, channel_uses)


@dataclass(frozen=True)
class RateGaps:
    """Upper bounds on one user's loss against perfect CSIT, in bit/s/Hz.

    Attributes:
        theorem: gives `lower_bound`.
        tight: gives `lower_bound_tight`.
        high_snr: simpler forms, by equation.
    """

    theorem: float
    tight: float | None = None
    high_snr: dict[str, float] = field(default_factory=dict)


class Scheme:
    """An encoder, its reconstructor, its cost and its bound.

    A subclass takes the setup, and its options as keywords, sets `message`, and writes `encode`
    and `reconstruct`. Each end gets its own copy of the scheme, and both get the same `random`.

    `reconstruct` may take a third parameter `valid` [frame, user], false for a report that failed,
    and `encode` one named `acknowledged`, the same for the report `setup.ack_delay` earlier.

    A learned scheme has a class method `train(setup, **options)`, which returns a dict of arrays.
    Its constructor gets them as `model`.

    Attributes:
        details: what the scheme chose, as plain values, for the result.
        notes: anything that a reader of the result should know.
        overrides_budget: set if options that the user fixed may cost more than the budget.
        warm_up: reports that a scheme with memory needs before it is scored.
    """

    #: Whether the estimate loses the channel's gain and phase.
    direction_only: ClassVar[bool] = False
    #: Whether one message is for all of a user's layers, which are next to each other.
    joins_layers: ClassVar[bool] = False
    #: About how many times its search lengthens a frame. Its alternatives get fewer trials.
    search_cost: ClassVar[int] = 1
    #: What it knows of the channel before the first report, in a few words for the leaderboard.
    given_beforehand: ClassVar[str] = "not stated"

    message: Message
    warm_up = 0

    def __init__(self, setup: FeedbackSetup) -> None:
        self.setup = setup
        self.details: dict[str, Any] = {}
        self.notes: list[str] = []
        self.overrides_budget = False

    def start(self) -> None:
        """Clear the memory. A scheme that has this method is given one report at a time."""

    def encode(self, channel: Array, random: RandomStream) -> Array:
        """From estimates [frame, user, antenna, subcarrier] to messages [frame, user, ...]."""
        raise NotImplementedError(f"{type(self).__name__} needs an encode method")

    def reconstruct(self, message: Array, random: RandomStream) -> Array:
        """The reverse of `encode`. Any message, however damaged, must give finite values."""
        raise NotImplementedError(f"{type(self).__name__} needs a reconstruct method")

    def lengths(self, message: Array) -> Array:
        """Of variable messages, in bits, [frame, user]. Each is read from its own bits alone."""
        raise NotImplementedError(f"{type(self).__name__} needs a lengths method")

    def encoder_figures(self) -> dict[str, Any]:
        """Plain values for the result, asked of the terminals' copy after the run."""
        return {}

    def decoder_figures(self) -> dict[str, Any]:
        """The same of the base station's copy."""
        return {}

    def alternatives(self) -> list["Scheme"]:
        """This scheme with other settings that may do better. A trial of the sum rate decides."""
        return []

    def rate_gaps(self) -> RateGaps | None:
        """Bounds under the paper's assumptions, if the scheme has any."""
        return None

    def keeps_multiplexing_gain(self) -> bool | None:
        """Whether the gap stays bounded as the SNR grows at this alpha_fb, if that is known."""
        return None
