"""A terminal's search for an enhanced Type II report. The standard leaves it free.

A subband's precoder may have any phase, and the right phases make the coefficients sparse. So the
search starts from several guesses of beams and phases. It then alternates between keeping the
largest coefficients and turning each subband to fit them. The worse guesses drop out on the way,
and of the others the best after quantising is reported.

Layers share their beams. Each first finds its phases alone, with an even share of the
coefficients, and then they compete for the coefficients together.

Every matrix product is taken report by report, so that no rounding depends on the batch.
"""

import dataclasses

import numpy as np

from csiloop.arrays import Array, energies, phases
from csiloop.feedback.codes.etype2.directions import subband_directions
from csiloop.feedback.codes.etype2.fitting import Fit, fit
from csiloop.feedback.codes.etype2.format import (
    AMPLITUDES,
    NUM_PHASES,
    REFERENCE_AMPLITUDES,
    EnhancedTypeTwoFormat,
    Reports,
    combination_index,
)

_ROTATIONS_TRIED = 4
_DELAY_FRACTIONS = (0.0, 0.25, 0.5, 0.75)
# The starts that go on, and their rounds. Found by trial on UMa and on tap profiles.
_HEATS = ((20, 1), (10, 2), (5, 6))
_ROUNDS_ALONE = 5


def search(code: EnhancedTypeTwoFormat, channel: Array, members: Array) -> Reports:
    """Return the reports for channel rows [row, port, subcarrier], a row for each layer.

    Args:
        members: [subband, subcarrier], 1 where the tone belongs.
    """
    targets = subband_directions(channel, members)
    rotation, beams, weights = _choose_beams(
        code, targets.reshape(-1, code.rank, *targets.shape[1:])
    )
    guesses = _phase_guesses(weights)
    if code.rank > 1:
        guesses = _best_guess_of_each_layer(code, guesses)
    # [report * start, layer, 2 L, subband], and each one's place among all the tried rotations.
    starts = guesses.swapaxes(2, 3).reshape(-1, *weights.shape[2:])
    tried, count = np.arange(rotation.size).repeat(guesses.shape[3]), len(guesses)
    matches = np.zeros(len(starts))
    for most, rounds in _HEATS:
        kept = _best(matches, count, most)
        found, tried = fit(code, starts[kept], code.num_kept, rounds), tried[kept]
        starts, matches = found.weights, found.matches
    i12 = combination_index(beams, code.layout.size)
    shared = (each.ravel()[tried].repeat(code.rank) for each in (rotation, i12))
    reports = _quantise(code, found, *shared)
    quantised = code.beam_weights(reports, found.delays.reshape(-1, code.num_delays))
    matches = _match(quantised.reshape(starts.shape), starts).sum(axis=1)
    best = (_best(matches, count, 1)[:, None] * code.rank + np.arange(code.rank)).ravel()
    return Reports(*(getattr(reports, field.name)[best] for field in dataclasses.fields(reports)))


def _best(matches: Array, num_groups: int, most: int) -> Array:
    """Return the places of the `most` largest in each of so many equal groups."""
    groups = matches.reshape(num_groups, -1)
    places = np.argsort(-groups, axis=1, kind="stable")[:, :most]
    return (places + groups.shape[1] * np.arange(num_groups)[:, None]).ravel()


def _match(found: Array, wanted: Array) -> Array:
    """Return the squared cosines of weights [..., 2 L, subband], summed over the subbands."""
    overlaps = np.sum(found.conj() * wanted, axis=-2)
    return np.sum(energies(overlaps) / (energies(found).sum(axis=-2) + 1e-20), axis=-1)


def _choose_beams(code: EnhancedTypeTwoFormat, targets: Array) -> tuple[Array, Array, Array]:
    """Find the rotations whose L best beams hold the most of [report, layer, port, subband].

    Returns:
        The rotations [report, tried], their beams [report, tried, L], and the beams' weights
        [report, tried, layer, 2 L, subband].
    """
    count, size = len(targets), code.layout.size
    halves = targets.reshape(count, 2 * code.rank, size, -1).swapaxes(1, 2)
    bases = code.beam_bases.reshape(-1, size).astype(np.complex64).conj()
    weights = (bases @ halves.reshape(count, size, -1)).reshape(count, len(bases) // size, size, -1)
    powers = np.vecdot(weights, weights).real
    beams = np.sort(np.argsort(-powers, axis=2)[..., : code.num_beams], axis=2)
    held = np.take_along_axis(powers, beams, axis=2).sum(axis=2)
    # When the beams span everything all rotations tie, and the most concentrated should win.
    held += 1e-3 * np.sum(powers**2, axis=2) / (code.num_subbands * code.rank)
    rotation = np.argsort(-held, axis=1)[:, :_ROTATIONS_TRIED]
    beams = np.take_along_axis(beams, rotation[..., None], axis=1)
    chosen = weights[np.arange(count)[:, None, None], rotation[..., None], beams]
    chosen = chosen.reshape(*beams.shape, 2 * code.rank, -1).swapaxes(2, 3)
    return rotation, beams, chosen.reshape(*rotation.shape, code.rank, -1, code.num_subbands)


def _phase_guesses(weights: Array) -> Array:
    """From [..., 2 L, subband] to [..., guess, 2 L, subband].

    The guesses are the channel's own phases at several delays, or a real best beam.
    """
    steps = np.arange(weights.shape[-1]) / weights.shape[-1]
    ramps = np.exp(2j * np.pi * np.outer(_DELAY_FRACTIONS, steps)).astype(np.complex64)
    best = np.argmax(energies(weights).sum(axis=-1), axis=-1)[..., None, None]
    levelling = phases(np.take_along_axis(weights, best, axis=-2)).conj()
    turns = np.concatenate(
        [np.broadcast_to(ramps, (*weights.shape[:-2], *ramps.shape)), levelling], axis=-2
    )
    return weights[..., None, :, :] * turns[..., None, :]


def _best_guess_of_each_layer(code: EnhancedTypeTwoFormat, guesses: Array) -> Array:
    """Cut [report, tried, layer, guess, 2 L, subband] to one guess, with its phases fitted."""
    alone = guesses.reshape(-1, 1, *guesses.shape[4:])
    found = fit(code, alone, -(-code.num_kept // code.rank), _ROUNDS_ALONE)
    best = _best(found.matches, len(alone) // guesses.shape[3], 1)
    return found.weights[best].reshape(*guesses.shape[:3], 1, *guesses.shape[4:])


def _nearest(levels: Array, values: Array) -> Array:
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)


def _quantise(code: EnhancedTypeTwoFormat, found: Fit, rotation: Array, i12: Array) -> Reports:
    """Return a report for each start. `rotation` and `i12` are [row]."""
    rows, half = np.arange(len(rotation)), code.num_beams
    delays = found.delays.reshape(len(rows), -1)
    values = found.coefficients.reshape(len(rows), 2 * half, -1)
    strongest = np.argmax(np.abs(values[..., 0]), axis=1)
    values = values / (values[rows, strongest, 0] + 1e-20)[:, None, None]
    weaker = ((np.arange(2 * half) >= half) != (strongest >= half)[:, None])[..., None]
    k1 = np.maximum(_nearest(REFERENCE_AMPLITUDES, np.max(np.abs(values) * weaker, axis=(1, 2))), 1)
    amplitudes = np.abs(values) / np.where(weaker, REFERENCE_AMPLITUDES[k1][:, None, None], 1)
    # Below half the smallest amplitude, leaving a coefficient out is the smaller error.
    bitmap = amplitudes > AMPLITUDES[0] / 2
    bitmap[rows, strongest, 0] = True
    places = np.where(delays >= code.window, delays - (code.num_subbands - code.window), delays)
    return Reports(
        rotation,
        i12,
        found.i15.repeat(code.rank),
        combination_index(places[:, 1:] - 1, code.window - 1),
        code.indicator(bitmap, strongest),
        k1,
        bitmap.astype(np.int64),
        _nearest(AMPLITUDES, amplitudes),
        np.round(np.angle(values) * (NUM_PHASES / (2 * np.pi))).astype(np.int64) % NUM_PHASES,
    )
