"""What holds for every scheme, and for the way that users add theirs."""

import numpy as np
import pytest

import csiloop
from csiloop import InputError, Message, RandomStream, Scheme, blocks
from csiloop.feedback.registry import _BUILT_IN
from csiloop.feedback.schemes.perfect import Perfect
from support import ROOT, gaussian, probed, quick, run, scheme_for

CUSTOM = f"{ROOT}/flowgraphs/custom_scheme.py:PhaseOnly"
EVERY = pytest.mark.parametrize("scheme", [*_BUILT_IN, CUSTOM])


@EVERY
def test_every_scheme_runs_in_both_domains_and_modes(scheme):
    settings = {
        "scheme": scheme,
        "frames": 23,
        "users": 3,
        "subcarriers": 60,
        "alpha_fb": 12,
        "channel": "sui4",
    }
    inline = run(**settings)
    processes = run(domain="time", mode="processes", batch=5, **settings)
    assert processes["sum_rate"] == pytest.approx(inline["sum_rate"], abs=1e-9)
    assert inline["sum_rate"] > 1 and (inline["feedback_bits"] or 0) <= 166
    assert (inline["feedback_channel_uses"] or 0) <= 48


@pytest.mark.slow
@EVERY
@pytest.mark.parametrize(
    "grid", [{"occupied_subcarriers": 52}, {"occupied_subcarriers": 53, "csir": "ls"}], ids=str
)
def test_every_scheme_works_with_guard_bands(scheme, grid):
    result = run(
        scheme=scheme, frames=100, alpha_fb=16, channel="etu", normalize_channel=True, **grid
    )
    # A random direction has an error of -1.25 dB.
    assert (result["direction_error_db"] or -99) < -2.5


@EVERY
def test_any_bits_and_any_channel_give_a_finite_estimate(scheme):
    built, random = scheme_for(scheme=scheme, alpha_fb=8), RandomStream(0, "test")
    channels = gaussian(0, 3, 2, 4, 64) * np.array([0, 1e-12, 1e6], np.float32)[:, None, None, None]
    messages = [built.encode(channels, random.seek(0))]
    if built.message.kind == "bits":
        shape = (300, 2, *built.message.port.shape)
        messages += [random.bytes(shape), np.zeros(shape, np.uint8), np.full(shape, 255, np.uint8)]
    for message in messages:
        assert np.isfinite(built.reconstruct(message, random.seek(0))).all()


@pytest.mark.parametrize("scheme", ["td-greedy", "td-rwf", "rvq"])
def test_a_budget_of_no_bits_still_runs(scheme):
    result = run(scheme=scheme, snr_db=-30, mode="processes", frames=20)
    assert (
        result["feedback_bits"] == 0
        and 0 < result["sum_rate"] < 0.01
        and "no bits" in result["notes"][0]
    )


class Smuggler(Scheme):
    def __init__(self, setup, count=3):
        super().__init__(setup)
        self.message, self.seen = Message.bits(count), 0

    def encode(self, channel, random):
        self.seen = channel
        return np.full((*channel.shape[:2], 1), 255, np.uint8)

    def reconstruct(self, message, random):
        return self.seen + np.ones((4, 64)) * message[..., None]


def test_nothing_but_the_declared_bits_reaches_the_base_station(monkeypatch):
    monkeypatch.setattr("csiloop.feedback.registry._registered", {})
    csiloop.register_scheme("smuggler", Smuggler)
    assert set(probed(["reconstructor"], scheme="smuggler", frames=3)[0].ravel()) == {0b1110_0000}
    with pytest.raises(InputError, match="sends 111 bits, over the budget of 110"):
        run(scheme="smuggler,count=111")


def test_an_entry_point_installs_a_scheme(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text((ROOT / "flowgraphs" / "custom_scheme.py").read_text())
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info" / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info" / "entry_points.txt").write_text(
        "[csiloop.schemes]\nphases = mine:PhaseOnly\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert (
        run(scheme="phases,bits=3", frames=20)["sum_rate"]
        == run(scheme=f"{CUSTOM},bits=3", frames=20)["sum_rate"]
    )


def test_the_two_ends_work_alone():
    system = csiloop.System(quick(alpha_fb=30))
    response, _ = blocks.FadingSource(system.statistics, 2)(5)
    message = blocks.FeedbackEncoder(system.scheme, 2)(response)
    assert (message.dtype, message.shape) == (np.uint8, (5, 2, 51))
    np.testing.assert_allclose(
        blocks.CsitReconstructor(system.scheme, 2)(message), response, atol=0.02
    )


def test_a_scheme_that_changes_its_statistics_changes_no_estimate(register):
    class Meddling(Perfect):
        def __init__(self, setup):
            super().__init__(setup)
            setup.statistics.karhunen_loeve.variances[:] *= 1e-6

    meddled, plain = (
        run(scheme=each, csir="lmmse", frames=5) for each in (register(Meddling), "perfect")
    )
    assert meddled["sum_rate"] == plain["sum_rate"]
