"""Learning a cell: fit the mixture, and find the budgets at which it beats one Gaussian."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from csiloop.arrays import Array, energies
from csiloop.channel.statistics import ChannelStatistics
from csiloop.feedback.codes.mixture.fitting import fit_book
from csiloop.feedback.codes.mixture.points import Points
from csiloop.feedback.codes.subbands import unit
from csiloop.feedback.scheme import FeedbackSetup, Scheme, draws_of
from csiloop.feedback.schemes.mixture import model as stored
from csiloop.feedback.schemes.mixture.model import DEFAULT_EFFORT
from csiloop.runtime.random import RandomStream

# A small fit comes first. Where it is never ahead, the channel is Gaussian and training stops.
_PILOT_DRAWS, _PILOT_COMPONENTS, _PILOT_BUDGETS = 1000, 8, (32, 128)
# Each speaks for the budgets from half to twice itself, and the last for all above.
_BUDGETS = (8, 32, 128, 512, 2048, 8192)
_TRIAL_DRAWS, _FEWEST_TRIAL_DRAWS = 96, 8
# Long messages take long, and their rates vary little.
_BITS_IN_A_TRIAL = 2**14
_LONG_BITS = 2048
_TRIAL_SNR = 10.0
_DRAWS_PER_COMPONENT = 30


def learn_cell(setup: FeedbackSetup, draws: int, components: int, points: int) -> dict[str, Array]:
    """Return a model's arrays. The trial's draws come first, and no fit sees them."""
    statistics, batches = setup.statistics, draws_of(setup).batches(draws)
    array = setup.array or (1, statistics.num_antennas, 1)
    first = _at_least(4 * _TRIAL_DRAWS, batches)
    held_out, others = np.split(first, [min(_TRIAL_DRAWS, len(first) // 4)])
    model = stored.tree_arrays(statistics.karhunen_loeve) | {
        "version": np.array(stored.VERSION),
        "book_budgets": np.zeros((0, 2), np.int64),
        "draws": np.array(len(first)),
    }
    if len(held_out) < _FEWEST_TRIAL_DRAWS or statistics.num_antennas == 1:
        return model

    chosen = Points.suiting(statistics.grid, held_out, points)
    trial, more = _Trial(statistics, held_out, model), map(chosen.directions, filter(len, batches))
    reports = _at_least(_PILOT_DRAWS, more, chosen.directions(others))

    def fitted(reports: Array, most: int) -> dict[str, Array]:
        count = max(min(most, len(reports) // _DRAWS_PER_COMPONENT), 1)
        power_of_two = 1 << count.bit_length() - 1
        return stored.book_arrays(fit_book(reports, array, power_of_two), chosen)

    pilot = fitted(reports, min(components, _PILOT_COMPONENTS))
    if not any(trial.is_won_by(pilot, bits, margin=0) for bits in _PILOT_BUDGETS):
        return model
    reports = np.concatenate([reports, *more])
    book = fitted(reports, components)
    won: list[int] = []
    for before, bits in itertools.pairwise((0, *_BUDGETS)):
        # A long message's trial has few draws, so there a winner stays unless it is clearly beaten.
        margin = -2 if before in won and bits >= _LONG_BITS else 2
        won += [bits] * trial.is_won_by(book, bits, margin)
    budgets = _ranges(won, fewest=len(book["beams"]).bit_length() - 1)
    return model | book | {"book_budgets": budgets, "draws": np.array(len(held_out) + len(reports))}


def _at_least(count: int, batches: Iterator[Array], *found: Array) -> Array:
    """Join what is `found` with more batches, until there are enough or they end."""
    while sum(map(len, found)) < count and (batch := next(batches, None)) is not None:
        found += (batch,)
    return np.concatenate(found)


def _ranges(won: list[int], fewest: int) -> Array:
    """Return [range, least or most bits]. Fewer bits than name a beam are left to the tree."""
    most = {bits: 2 * bits - 1 for bits in _BUDGETS} | {_BUDGETS[-1]: np.iinfo(np.int64).max}
    return np.array([(max(bits // 2, fewest), most[bits]) for bits in won], np.int64).reshape(-1, 2)


def promised_rates(channels: Array, estimates: Array, snr: float) -> Array:
    """Return [draw]: about a user's rate under zero forcing, from [draw, antenna, subcarrier].

    It is the mean of log(1 + (|h|^2 / M) / (M / snr + |h|^2 sin^2)), as `tree` judges its words.
    """
    num_antennas, powers = channels.shape[1], energies(channels).sum(axis=1)
    along = energies(np.sum(unit(estimates, axis=1).conj() * channels, axis=1))
    leaks = np.maximum(powers - along, 0)
    return np.log1p(powers / num_antennas / (num_antennas / snr + leaks)).mean(axis=1)


@dataclass
class _Trial:
    """Real messages of both ways of sending, for the same channels and at the same effort."""

    statistics: ChannelStatistics
    channels: Array
    tree: dict[str, Array]
    _of_the_tree: dict[int, Array] = field(default_factory=dict)

    def is_won_by(self, book: dict[str, Array], bits: int, margin: float) -> bool:
        """Whether the mixture is ahead by `margin` standard errors."""
        # A setup of its own, so that training reads neither the budget nor the SNR.
        setup = FeedbackSetup(self.statistics, _TRIAL_SNR, _TRIAL_SNR, bits, bits)
        if bits not in self._of_the_tree:
            tree = stored.by_tree(setup, self.tree, DEFAULT_EFFORT)
            self._of_the_tree[bits] = self._rates(tree)
        rates = self._rates(stored.ByBook(setup, book, DEFAULT_EFFORT))
        gains = rates - self._of_the_tree[bits]
        return bool(gains.mean() > margin * gains.std(ddof=1) / math.sqrt(len(gains)))

    def _rates(self, scheme: Scheme) -> Array:
        count = max(_BITS_IN_A_TRIAL // scheme.setup.bits, _FEWEST_TRIAL_DRAWS)
        channels, random = self.channels[:count], RandomStream(0, "trial")
        estimates = scheme.reconstruct(scheme.encode(channels[:, None], random), random)
        return promised_rates(channels, estimates[:, 0], _TRIAL_SNR)
