import numpy as np
import pytest

from csiloop import InputError
from csiloop.feedback.codes.etype2.code import EnhancedTypeTwoCode
from csiloop.feedback.codes.etype2.directions import subband_directions
from csiloop.feedback.codes.etype2.fitting import fit
from csiloop.feedback.codes.nr_array import PortLayout
from csiloop.feedback.codes.subbands import unit
from support import gaussian, scheme_for, sin_squared


def as_layers(precoders, tones_in_subband=1):
    """From [report, layer, subband, port] to channel rows, with their subbands' members."""
    members = np.repeat(np.eye(precoders.shape[2], dtype=np.float32), tones_in_subband, axis=1)
    return (unit(precoders).conj().swapaxes(2, 3) @ members).astype(np.complex64), members


def layers_of_paths(code, paths):
    """One report, from each layer's paths (polarisation, beam, delay, coefficient)."""
    precoders = np.zeros((len(paths), code.num_subbands, 2, code.layout.size), complex)
    for layer, own in enumerate(paths):
        for half, beam, delay, value in own:
            ramp = np.exp(2j * np.pi * delay * np.arange(code.num_subbands) / code.num_subbands)
            precoders[layer, :, half] += value * np.outer(ramp, code.beam_bases[1, beam])
    return precoders.reshape(1, len(paths), code.num_subbands, -1)


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
@pytest.mark.parametrize(("size", "per_subband"), [(13, 1), (26, 2)])
def test_layers_made_of_the_codebook_s_own_parts_are_recovered(size, per_subband, rank):
    code = EnhancedTypeTwoCode(PortLayout(8, 2), 4, size, per_subband, rank=rank)
    # Each layer has its own delays, and all fit one window of four about their strongest.
    paths = [
        [(0, 0, 3, 1), (1, 5, 1, 0.5j)],
        [(1, 9, 7, 1), (0, 5, 8, -0.25)],
        [(0, 14, 0, 1), (1, 0, -1, 0.5)],
        [(1, 14, 2, 1), (0, 9, 2, 0.5)],
    ]
    wanted = layers_of_paths(code, paths[:rank])
    layers, members = as_layers(wanted, 2)
    scrambled = layers * np.exp(1j * np.angle(gaussian(0, 1, rank, 1, 2 * size)))
    opposed = layers * np.tile(np.float32([1, -1]), size)
    for each in (layers, scrambled, opposed):
        assert sin_squared(code.decode(code.encode(each, members)), wanted, axis=3).max() < 1e-6


def test_a_layer_that_needs_few_coefficients_leaves_them_to_the_others():
    code = EnhancedTypeTwoCode(PortLayout(4, 2), 4, 13, limit=6, rank=2)
    rich = [(0, 0, 0, 1), (1, 0, 1, 0.5), (0, 3, 2, 0.5j), (1, 3, 0, -0.5), (0, 6, 1, 0.25)]
    wanted = layers_of_paths(code, [[(1, 7, 0, 1)], rich])
    packed = code.encode(*as_layers(wanted))
    assert code.unpack(packed).bitmap.sum(axis=(1, 2)).tolist() == [1, 5]
    assert sin_squared(code.decode(packed), wanted, axis=3).max() < 1e-6


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
@pytest.mark.parametrize(("size", "per_subband", "limit"), [(13, 1, None), (26, 2, 7), (5, 1, 1)])
def test_reports_keep_within_their_limits_in_any_batch(size, per_subband, limit, rank):
    code = EnhancedTypeTwoCode(PortLayout(4, 2), 3, size, per_subband, limit, rank)
    precoders = gaussian(0, 40, rank, size, 16)
    # Flat and empty channels are full of ties.
    precoders[0], precoders[1], precoders[2] = 0, 1, precoders[2, :, :1]
    layers, members = as_layers(precoders, 2)
    packed = code.encode(layers, members)
    counts = code.unpack(packed).bitmap.reshape(40, rank, -1).sum(axis=2)
    assert counts.min() >= 1 and counts.max() <= code.num_allowed_in_layer
    assert counts.sum(axis=1).max() == (max(limit, rank) if limit else min(rank, 2) * 8)
    assert code.lengths(packed).max() == code.num_bits
    alone = [code.encode(layers[[report]], members)[0] for report in range(40)]
    assert np.array_equal(alone, packed)


def test_the_largest_are_kept_but_no_layer_takes_more_than_its_cap():
    # With one delay only the coefficients are chosen, and sorting them gives the answer.
    code = EnhancedTypeTwoCode(PortLayout(4, 2), 4, 4, rank=3)
    coefficients = gaussian(0, 50, 3, 8, 1) * np.float32([9, 1, 0.1])[:, None, None] * np.eye(1, 4)
    kept = fit(code, coefficients @ code.delay_basis, 8, rounds=1).coefficients[..., 0] != 0
    sizes = np.abs(coefficients[..., 0])
    places = np.argsort(np.argsort(-sizes, axis=2), axis=2)
    claims = np.select([places == 0, places < 4], [np.inf, sizes], 0).reshape(50, -1)
    assert np.array_equal(kept.reshape(50, -1), claims >= np.sort(claims, axis=1)[:, [-8]])


@pytest.mark.parametrize("width", [1, 5, 16, 48])
def test_a_subband_s_direction_is_its_unit_tones_eigenvector(width):
    # Tones near one direction, each with a gain and phase of its own, in subbands that wrap round.
    members = np.roll(np.repeat(np.eye(3, dtype=np.float32), width, axis=1), width // 2, axis=1)
    channel = gaussian(0, 4, 8, 3) @ members + 0.05 * gaussian(1, 4, 8, 3 * width)
    channel *= gaussian(2, 4, 1, 3 * width)
    tones = unit(channel, axis=1)
    covariances = np.einsum("rpn,rqn,sn->rspq", tones.conj(), tones, members)
    expected = np.linalg.eigh(covariances)[1][..., -1].swapaxes(1, 2)
    assert sin_squared(subband_directions(channel, members), expected, axis=1).max() < 1e-5


def test_dropping_the_worse_starts_loses_next_to_nothing(monkeypatch):
    cell = {"channel": "uma", "array": "2x8x2", "subcarriers": 13, "sample_rate": 9.36e6}
    layers = scheme_for(scheme="perfect", **cell).setup.training_channels(300)[:, None]
    code, members = EnhancedTypeTwoCode(PortLayout(8, 2), 6, 13), np.eye(13, dtype=np.float32)

    def sgcs():
        found = code.decode(code.encode(layers, members)).swapaxes(2, 3).conj()
        return 1 - sin_squared(found, layers).mean()

    in_heats = sgcs()
    monkeypatch.setattr("csiloop.feedback.codes.etype2.search._HEATS", [(20, 6)])
    # The last digit of the leaderboard's figures.
    assert in_heats > sgcs() - 0.001


def test_subbands_that_are_not_the_code_s_are_refused():
    layers, members = as_layers(gaussian(0, 1, 2, 12, 8))
    with pytest.raises(InputError, match="members must be"):
        EnhancedTypeTwoCode(PortLayout(4, 1), 4, 13, rank=2).encode(layers, members)
