import math

import numpy as np
import pytest

from csiloop import RandomStream, unpack_bits
from csiloop.feedback.codes.tree import TreeCode
from support import PAPER5, gaussian, probed, run, scheme_for, standard_error


def plain_word(code, path):
    """docs/tree.md's statement of the decoder, in Python's own integers."""
    state, values = 2**63, []
    for child, width, scale, tail in zip(
        path, code.widths.tolist(), code.scales, code.tails, strict=True
    ):
        position = 2 * (child + ((state >> 40) + 0.5) / 2**24) / 2**width - 1
        values.append(scale * position / (1 - tail * position**2) ** 0.25)
        state = (state + (child + 1) * 0x9E3779B97F4A7C15) % 2**64
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        state ^= state >> 31
    return np.array(values).view(complex)


@pytest.mark.parametrize("bits", [1, 27, 400])
def test_the_decoder_is_its_plain_statement(bits):
    code = TreeCode.design(np.repeat(PAPER5, 4), bits)
    paths = unpack_bits(RandomStream(0, "test").bytes((5, 50)), code.widths)
    assert code.widths.sum() == bits
    np.testing.assert_allclose(
        code.words(paths), [plain_word(code, path) for path in paths.tolist()], rtol=1e-12
    )


# These pin the format: they were recorded from the first release, and must never be updated.
@pytest.mark.parametrize(
    ("settings", "message", "expected"),
    [
        (
            {"alpha_fb": 4},
            "0123456789abcc",
            [-1.16422 - 0.83198j, -1.00212 - 0.28083j, 0.09035 + 0.09191j],
        ),
        (
            {"channel": "sui4", "feedback_bits": 24},
            "f00d42",
            [0.73057 + 0.57734j, -0.75416 - 0.41086j, -0.04788 + 0.27609j],
        ),
        (
            {
                "channel": "tdl-c",
                "antennas": 6,
                "antenna_correlation": 0.7,
                "sample_rate": 5000000.0,
                "feedback_bits": 128,
            },
            "00112233445566778899aabbccddeeff",
            [-1.35260 - 1.59863j, -1.94953 - 2.07830j, -0.74151 - 0.60403j],
        ),
        (
            {"tap_powers": [1, 1, 1], "feedback_bits": 40},
            "5a5a5a5a5a",
            [1.13310 - 0.86898j, -1.85125 - 0.40259j, -0.05985 - 0.22530j],
        ),
    ],
)
def test_a_bit_string_means_what_it_always_did(settings, message, expected):
    packed = np.frombuffer(bytes.fromhex(message), np.uint8)[None, None]
    csit = scheme_for(scheme="tree", **settings).reconstruct(packed, None)
    np.testing.assert_allclose(csit[0, 0, [0, 1, -1], [0, 9, 40]], expected, atol=2e-5)


def test_a_beam_as_wide_as_the_tree_finds_the_best_word():
    code, vectors = TreeCode.design(np.array([1, 0.8, 0.6]), 6), gaussian(0, 30, 3)
    words = code.words(unpack_bits((np.arange(64, dtype=np.uint8) << 2)[:, None], code.widths))
    best = np.argmax(np.abs(vectors @ words.conj().T) / np.linalg.norm(words, axis=1), axis=1)
    np.testing.assert_allclose(code.words(code.search(vectors, 16 * 64, 1)[:, 0]), words[best])


@pytest.mark.parametrize("channel", ["paper5", "sui4"])
@pytest.mark.parametrize("alpha", [2, 4, 6])
def test_tree_reaches_the_rate_distortion_limit(channel, alpha):
    tree, limit = (
        run(scheme=scheme, channel=channel, alpha_fb=alpha) for scheme in ("tree", "td-limit")
    )
    assert tree["sum_rate"] >= 0.99 * limit["sum_rate"]
    assert tree["feedback_bits"] == math.floor(alpha * 4 * math.log2(11)) and not tree["emulated"]


@pytest.mark.parametrize(
    "settings",
    [
        {"antennas": 2, "users": 2, "alpha_fb": 4},
        {"antennas": 8, "users": 8, "alpha_fb": 4},
        {"antennas": 16, "alpha_fb": 2, "antenna_correlation": 0.8},
        {"snr_db": 0, "alpha_fb": 6},
        {"snr_db": 20, "alpha_fb": 5},
        {"snr_db": 30, "alpha_fb": 3},
        {"snr_db": 30, "alpha_fb": 8},
        {"channel": "tdl-a", "delay_spread_ns": 300, "sample_rate": 4e6, "alpha_fb": 4},
        {"channel": "tdl-d", "delay_spread_ns": 300, "sample_rate": 4e6, "alpha_fb": 2},
    ],
    ids=str,
)
def test_tree_beats_scalar_quantisation(settings):
    tree, scalar = (
        probed(["meter"], scheme=scheme, frames=300, **settings)[0].sum(axis=1)
        for scheme in ("tree", "kl-greedy")
    )
    assert np.mean(tree - scalar) > 4 * np.std(tree - scalar) / 300**0.5


def test_more_effort_gives_more_rate():
    rates = [
        run(scheme=f"tree,effort={effort}", alpha_fb=4, frames=500)["sum_rate"]
        for effort in (1, 4, 16)
    ]
    assert rates == sorted(set(rates))


def test_bit_errors_hurt_a_tree_more_than_a_scalar_code():
    def loss(scheme):
        clean, noisy = (
            run(scheme=scheme, link="qam", link_modulation="qpsk", feedback_snr_db=snr)
            for snr in (30, 7)
        )
        return clean["sum_rate"] - noisy["sum_rate"], standard_error(clean)

    (tree, error), (scalar, _) = loss("tree"), loss("kl-greedy")
    assert tree > scalar + 8 * error
