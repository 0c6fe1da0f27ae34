"""A terminal's search for an enhanced Type II report. The standard leaves it free.

A subband's precoder may have any phase, and the right phases make the coefficients sparse. So the
search starts from several guesses of beams and phases. It then alternates between keeping the
largest coefficients and turning each subband to fit them, and reports the best quantised result.

Layers share their beams. Each first finds its phases alone, with an even share of the
coefficients, and then they compete for the coefficients together.

Every matrix product is taken report by report, so that no rounding depends on the batch.
"""

import dataclasses

import numpy as np

from csiloop.arrays import Array, as_complex64
from csiloop.feedback.codes.etype2.format import (
    AMPLITUDES,
    NUM_PHASES,
    REFERENCE_AMPLITUDES,
    EnhancedTypeTwoFormat,
    Reports,
    combination_index,
)
from csiloop.feedback.codes.etype2.sparse import Sparse, keep_largest
from csiloop.feedback.codes.subbands import by_subband, unit

_ROTATIONS_TRIED = 4
_DELAY_FRACTIONS = (0.0, 0.25, 0.5, 0.75)
_ROUNDS = 5


def search(code: EnhancedTypeTwoFormat, channel: Array, members: Array) -> Reports:
    """Return the reports for channel rows [row, port, subcarrier], a row for each layer.

    Args:
        members: [subband, subcarrier], 1 where the tone belongs.
    """
    targets = _subband_directions(channel, members)
    rotation, beams, weights = _choose_beams(
        code, targets.reshape(-1, code.rank, *targets.shape[1:])
    )
    guesses = _phase_guesses(weights)
    if code.rank > 1:
        guesses = _best_guess_of_each_layer(code, guesses)
    # [report, start, layer, 2 L, subband]
    weights = guesses.swapaxes(2, 3).reshape(len(guesses), -1, *weights.shape[2:])
    weights, sparse = _fit(code, weights, code.num_kept)
    rows_per_rotation = guesses.shape[3] * code.rank
    i12 = combination_index(beams, code.layout.size)
    reports = _quantise(code, sparse, *(each.repeat(rows_per_rotation) for each in (rotation, i12)))
    matches = _match(code.beam_weights(reports).reshape(weights.shape), weights)
    rows = np.arange(matches.size).reshape(matches.shape)
    best = rows[np.arange(len(rows)), matches.sum(axis=2).argmax(axis=1)].ravel()
    return Reports(*(getattr(reports, field.name)[best] for field in dataclasses.fields(reports)))


def _powers(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _phases(values: Array) -> Array:
    return (values + 1e-20) / np.abs(values + 1e-20)


def _match(found: Array, wanted: Array) -> Array:
    """Return the squared cosines of weights [..., 2 L, subband], summed over the subbands."""
    overlaps = np.sum(found.conj() * wanted, axis=-2)
    return np.sum(_powers(overlaps) / (_powers(found).sum(axis=-2) + 1e-20), axis=-1)


def _subband_directions(channel: Array, members: Array) -> Array:
    """Return [row, port, subband]: the best unit precoder, by power iteration from the mean."""
    directions = np.empty((*channel.shape[:2], len(members)), np.complex64)
    for subband, tones in enumerate(by_subband(as_complex64(channel), members)):
        mean = tones @ np.ones((tones.shape[2], 1), np.complex64)
        # The tones' phases are arbitrary, so they may cancel.
        found = np.where(mean.any(axis=1, keepdims=True), mean, tones[..., :1])
        for _ in range(2):
            overlaps = unit(found, axis=1).conj().swapaxes(1, 2) @ tones
            found = tones @ overlaps.conj().swapaxes(1, 2)
        directions[..., subband] = found[..., 0]
    return unit(directions, axis=1).conj()


def _choose_beams(code: EnhancedTypeTwoFormat, targets: Array) -> tuple[Array, Array, Array]:
    """Find the rotations whose L best beams hold the most of [report, layer, port, subband].

    Returns:
        The rotations [report, tried], their beams [report, tried, L], and the beams' weights
        [report, tried, layer, 2 L, subband].
    """
    count, size = len(targets), code.layout.size
    halves = targets.reshape(count, 2 * code.rank, size, -1).swapaxes(1, 2)
    bases = code.beam_bases.conj().astype(np.complex64).reshape(-1, size)
    weights = (bases @ halves.reshape(count, size, -1)).reshape(count, len(bases) // size, size, -1)
    energies = _powers(weights).sum(axis=3)
    beams = np.sort(np.argsort(-energies, axis=2)[..., : code.num_beams], axis=2)
    held = np.take_along_axis(energies, beams, axis=2).sum(axis=2)
    # When the beams span everything all rotations tie, and the most concentrated should win.
    held += 1e-3 * np.sum(energies**2, axis=2) / (code.num_subbands * code.rank)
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
    best = np.argmax(_powers(weights).sum(axis=-1), axis=-1)[..., None, None]
    levelling = _phases(np.take_along_axis(weights, best, axis=-2)).conj()
    turns = np.concatenate(
        [np.broadcast_to(ramps, (*weights.shape[:-2], *ramps.shape)), levelling], axis=-2
    )
    return weights[..., None, :, :] * turns[..., None, :]


def _best_guess_of_each_layer(code: EnhancedTypeTwoFormat, guesses: Array) -> Array:
    """Cut [report, tried, layer, guess, 2 L, subband] to one guess, with its phases fitted."""
    alone = guesses.reshape(len(guesses), -1, 1, *guesses.shape[4:])
    turned, sparse = _fit(code, alone, -(-code.num_kept // code.rank))
    fitted = _transformed(sparse.coefficients.reshape(turned.shape), code.delay_basis)
    best = _match(fitted, turned).reshape(guesses.shape[:4]).argmax(axis=3)
    return np.take_along_axis(turned.reshape(guesses.shape), best[..., None, None, None], axis=3)


def _transformed(values: Array, basis: Array) -> Array:
    """Multiply the last axis of [report, ...] by a square matrix."""
    rows = values.reshape(len(values), -1, len(basis))
    return (rows @ basis.astype(np.complex64)).reshape(values.shape)


def _fit(code: EnhancedTypeTwoFormat, weights: Array, total: int) -> tuple[Array, Sparse]:
    """Turn the subbands of [report, start, layer, 2 L, subband] to suit `total` coefficients."""

    def largest_of(weights: Array) -> Sparse:
        coefficients = _transformed(weights, code.delay_basis.conj())
        return keep_largest(code, coefficients.reshape(-1, *weights.shape[2:]), total)

    for _ in range(_ROUNDS):
        kept = largest_of(weights).coefficients.reshape(weights.shape)
        fitted = _transformed(kept, code.delay_basis)
        weights = weights * _phases(np.sum(weights.conj() * fitted, axis=-2, keepdims=True))
    return weights, largest_of(weights)


def _nearest(levels: Array, values: Array) -> Array:
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)


def _quantise(code: EnhancedTypeTwoFormat, sparse: Sparse, rotation: Array, i12: Array) -> Reports:
    """Return a report for each start. `rotation` and `i12` are [row]."""
    rows, half = np.arange(len(rotation)), code.num_beams
    delays = sparse.delays.reshape(len(rows), -1)
    kept = sparse.coefficients.reshape(len(rows), 2 * half, -1)
    values = np.take_along_axis(kept, delays[:, None], axis=2)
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
        sparse.i15.repeat(code.rank),
        combination_index(places[:, 1:] - 1, code.window - 1),
        code.indicator(bitmap, strongest),
        k1,
        bitmap.astype(np.int64),
        _nearest(AMPLITUDES, amplitudes),
        np.round(np.angle(values) * (NUM_PHASES / (2 * np.pi))).astype(np.int64) % NUM_PHASES,
    )
