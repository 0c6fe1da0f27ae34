import json

import numpy as np
import pytest

import csiloop
from csiloop import FeedbackSetup, InputError, RandomStream
from csiloop.feedback.model_file import Model
from csiloop.feedback.schemes.mixture.scheme import Mixture
from support import ROOT, gaussian, probed, quick, run, scheme_for, sin_squared

STORED = ROOT / "tests" / "stored"
VECTORS = json.loads((STORED / "mixture-1.json").read_text())
CELL = VECTORS["scenario"]
TRAINED = f"mixture,model={STORED / 'mixture-1.npz'}"
RANDOM = RandomStream(0, "test")
NR_GRID = {"subcarriers": 512, "occupied_subcarriers": 288, "sample_rate": 15.36e6}


def assert_ahead(first, second):
    """Of independent frames on the same channels, by four standard errors."""
    gains = (first - second).reshape(len(first), -1).mean(axis=1)
    assert gains.mean() > 4 * gains.std(ddof=1) / np.sqrt(len(gains))


def cosines(**settings):
    true, found = probed(["fading.response", "reconstructor"], **settings)
    return 1 - sin_squared(true, found)


# These pin the format: they were recorded with the model, and must never be updated.
@pytest.mark.parametrize("vector", VECTORS["vectors"], ids=lambda each: str(each["bits"]))
def test_stored_messages_keep_their_meaning(vector):
    built = scheme_for(scheme=TRAINED, feedback_bits=vector["bits"], **CELL)
    message = np.frombuffer(bytes.fromhex(vector["message"]), np.uint8)[None, None]
    found = built.reconstruct(message, RANDOM)[0, 0, ::3, ::5].ravel()
    expected = np.array(vector["direction"]).view(complex)
    assert built.details["code"] == vector["code"]
    # The scale follows the run's statistics. The record has six decimals.
    np.testing.assert_allclose(found / np.linalg.norm(found), expected, atol=1e-5)


@pytest.mark.parametrize("bits", [1, 5, 6, 9, 10, 11, 64, 3000])
def test_every_budget_keeps_the_rules(bits):
    assert csiloop.check_scheme(TRAINED, feedback_bits=bits, **CELL) is None


@pytest.mark.slow
@pytest.mark.parametrize("link", ["qam", "coded"])
def test_it_crosses_a_noisy_link(link):
    result = run(
        scheme=f"{TRAINED},effort=1", link=link, alpha_fb=3, feedback_snr_db=15, frames=30, **CELL
    )
    # A direction at random has an SGCS of 1 / 8.
    assert result["feedback_details"]["code"] == "mixture" and result["sgcs"] > 0.5


def test_more_bits_and_more_effort_help():
    few, many, searched = (
        cosines(scheme=f"{TRAINED},effort={effort}", feedback_bits=bits, frames=100, **CELL)
        for bits, effort in ((30, 1), (60, 1), (60, 16))
    )
    assert_ahead(many, few)
    assert_ahead(searched, many)


def test_it_beats_the_tree_in_a_cell_and_trains_once(caplog):
    settings = {"feedback_bits": 40, "frames": 100} | CELL
    learned = "mixture,draws=600"
    assert_ahead(cosines(scheme=learned, **settings), cosines(scheme="tree", **settings))
    run(scheme=learned, feedback_bits=90, snr_db=3, frames=2, **CELL)
    assert caplog.text.count("training mixture") == 1


def test_on_gaussian_taps_it_is_the_tree():
    ours, theirs = (run(scheme=name, feedback_bits=55, frames=200) for name in ("mixture", "tree"))
    assert ours["feedback_details"]["code"] == "tree"
    assert ours["sum_rate"] == pytest.approx(theirs["sum_rate"], rel=0.02)


@pytest.mark.parametrize(("learned", "code"), [(3, "tree"), (100, "mixture")])
def test_a_file_of_eigenvectors_may_give_few_draws(tmp_path, cli, learned, code):
    path = tmp_path / "directions.npz"
    flags = ["--channel", "uma", "--array", "1x8x2", "--user-antennas", 2, "--subcarriers", 6]
    cli("dataset", *flags, "--eigenvectors", "--frames", 120, "--out", path)
    result = run(scheme="mixture", channel=path, learn_frames=learned, feedback_bits=20, frames=10)
    details = result["feedback_details"]
    assert (details["training_draws"], details["code"]) == (4 * learned, code)


@pytest.mark.parametrize("bits", [4, 9, 100_000])
def test_the_mixture_itself_bears_any_budget_and_any_bits(bits):
    model = Model.read(STORED / "mixture-1.npz").arrays() | {"book_budgets": np.array([[1, bits]])}
    setup = FeedbackSetup(csiloop.System(quick(**CELL)).statistics, 10, 10, bits, bits)
    built = Mixture(setup, model)
    # Flat, so that interpolation loses nothing.
    flat = setup.training_channels(20)[:, None, :, :1].repeat(12, axis=3)
    extremes = flat[:3] * np.array([0, 1e-12, 1e6], np.float32)[:, None, None, None]
    sent, damaged = built.encode(flat, RANDOM), RANDOM.bytes((50, 1, *built.message.port.shape))
    for message in (damaged, built.encode(extremes, RANDOM)):
        assert np.isfinite(built.reconstruct(message, RANDOM)).all()
    # A direction at random has an error of 7 / 8.
    error = sin_squared(flat, built.reconstruct(sent, RANDOM)).mean()
    assert built.message.num_bits <= bits and error < (1e-4 if bits > 1000 else 7 / 8)


def test_bad_input_is_named():
    model = Model.read(STORED / "mixture-1.npz").arrays()
    setup = FeedbackSetup(csiloop.System(quick(**CELL)).statistics, 10, 10, 40, 40)
    with pytest.raises(InputError, match="has version 2, and this csiloop reads 1; upgrade"):
        Mixture(setup, model | {"version": np.array(2)})
    with pytest.raises(InputError, match="NaN or infinity"), np.errstate(invalid="ignore"):
        Mixture(setup, model).encode(np.nan * gaussian(0, 1, 1, 8, 12), RANDOM)
    with pytest.raises(InputError, match="mixture needs at least 1 bits"):
        run(scheme=TRAINED, snr_db=-30, **CELL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"channel": "uma", "user_antennas": 2, "rank": 2, "feedback_bits": 120},
        {"channel": "cdl-c", "user_antennas": 2, "feedback_bits": 60},
        {"channel": "umi", "feedback_bits": 60},
    ],
    ids=lambda settings: settings["channel"],
)
def test_it_beats_enhanced_type_two_in_sum_rate(settings):
    cell = {"array": "1x4x2", "users": 2, "frames": 400} | NR_GRID | settings
    ours, theirs = (
        probed(["meter.rates"], scheme=name, **cell)[0]
        for name in ("mixture,draws=2000", "nr-etype2")
    )
    assert_ahead(ours, theirs)


def test_it_learns_nothing_from_absent_users(tmp_path):
    responses = gaussian(0, 100, 2, 4, 8)
    responses[:40:2, 1] = 0
    np.save(tmp_path / "gaps.npy", responses)
    file = {"channel": tmp_path / "gaps.npy", "channel_align": "none", "learn_frames": 40}
    # 40 frames of 2 users, less the 20 in which the second is absent.
    assert scheme_for(scheme="mixture", **file).details["training_draws"] == 60
