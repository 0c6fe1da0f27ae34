import math

import pytest

import csiloop
from support import ROOT, quick, run

EXAMPLE = f"precoder={ROOT}/flowgraphs/custom_precoder.py:leakage_aware"
MINE = """
import numpy as np
import csiloop
from csiloop import blocks

def least_squares(system):
    return blocks.LeastSquaresEstimator(4, 4, 64, system.snr)

def like(stock, work):
    block = csiloop.Block(inputs=stock.inputs, outputs=stock.outputs)
    block.work = work
    return block

def dead(system, stock):
    return like(stock, lambda sent: 0 * sent)

def loud(system, stock, gain=1.0):
    return like(stock, lambda csit: gain * stock(csit))

def orthogonal(system, tap_gain=1.0):
    stock = csiloop.downlink_flowgraph(system)["fading"]
    response, taps = np.eye(4)[..., None] * np.ones(64), np.eye(4)[..., None] * np.eye(5)[0]
    taps *= tap_gain
    return like(stock, lambda count: (np.array([response] * count), np.array([taps] * count)))

def same(system, stock):
    return stock

def leaves(system):
    raise SystemExit(0)

def spoilt(system, stock):
    return like(stock, lambda response: response * np.nan)

def nothing(system):
    pass

def broken(system, **options):
    raise ValueError(options)
"""


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)


@pytest.mark.parametrize(
    "settings", [{}, {"mode": "processes", "domain": "time", "users": 6}], ids=str
)
def test_the_example_is_regularised_zero_forcing_given_perfect_csit(settings):
    # With equal powers the two are known to have the same directions.
    settings = settings | {"scheme": "perfect", "frames": 50}
    swapped = run(swap=EXAMPLE, **settings)
    assert swapped["sum_rate"] == pytest.approx(
        run(precoder="rzf", **settings)["sum_rate"], rel=1e-4
    )
    assert swapped["scenario"]["swap"] == [EXAMPLE] and swapped["lower_bound"] is None


def test_calibration_goes_through_a_swapped_estimator():
    settings = {"precoder": "rzf", "scheme": "perfect", "frames": 50}
    swapped = run(swap="estimator=mine.py:least_squares", csir="lmmse", **settings)
    assert swapped["sum_rate"] == pytest.approx(run(csir="ls", **settings)["sum_rate"])


def test_a_swap_voids_only_what_it_must():
    link = run(swap="link=mine.py:dead", frames=20)
    assert link["feedback_bit_error_rate"] is None and link["lower_bound_perfect_csir"] is None
    assert link["perfect_csit_rate"] == pytest.approx(6.04679, abs=1e-3)
    assert "the bounds assume no --swap" in link["notes"]
    channel = run(swap="fading=mine.py:orthogonal", scheme="perfect", domain="time", frames=20)
    assert channel["sum_rate"] == pytest.approx(4 * math.log2(1 + 10 / 4))
    assert channel["channel_power_db"] is None and "still the scenario's" in channel["warnings"][0]


def test_beams_over_the_power_are_no_silent_gain():
    assert run(swap="precoder=mine.py:loud", frames=5)["warnings"] == []
    with pytest.warns(UserWarning, match="beams carry 6.0 dB more"):
        csiloop.run(quick(swap="precoder=mine.py:loud,gain=2", frames=5))


def test_taps_that_are_not_the_response_s_are_warned_of():
    result = run(swap="fading=mine.py:orthogonal,tap_gain=8", domain="time", frames=5)
    assert "numpy.fft.fft of the taps" in result["warnings"][1]


def test_nan_is_blamed_on_the_block_that_made_it():
    with pytest.raises(csiloop.RunError, match="'estimator' failed: its estimate holds NaN"):
        run(scheme="rvq", swap="estimator=mine.py:spoilt")


def test_a_stream_and_a_graph_take_swaps(cli):
    flags = ("stream", "--frames=30", "--mode=inline", "--json")
    swapped = cli(*flags, "--swap=estimator=mine.py:least_squares")
    assert swapped["measured_sinr_db"] == cli(*flags, "--csir=ls")["measured_sinr_db"]
    assert "precoder (swapped)" in cli("graph", "--swap", EXAMPLE)


def test_a_scenario_file_needs_consent_and_finds_the_file_beside_it(cli, tmp_path, monkeypatch):
    (tmp_path / "s.toml").write_text('swap = ["link=mine.py:dead"]\nframes = 3\nmode = "inline"')
    monkeypatch.chdir(ROOT)
    assert "--allow-code" in cli("run", tmp_path / "s.toml", "--scheme=analog", status=2)
    assert f"swapped: link={tmp_path}/mine.py:dead" in cli(
        "run", tmp_path / "s.toml", "--allow-code"
    )
    assert "swapped" not in cli("run", tmp_path / "s.toml", "--swap=link=stock")


@pytest.mark.parametrize(
    ("swap", "cause"),
    [
        ("mine.py:dead", "write BLOCK=FILE.py:function"),
        ("link=mine.py", "name the function too"),
        ("link=absent.py:dead", "cannot read the swap file"),
        ("lnk=mine.py:dead", "did you mean 'link'"),
        ("link=mine.py:ded", "did you mean 'dead'"),
        ("link=mine.py:leaves", "failed: SystemExit"),
        ("link=mine.py:nothing", "returned NoneType"),
        ("link=mine.py:broken,a=1,b=x", "failed: ValueError: {'a': 1, 'b': 'x'}"),
        ("precoder=mine.py:loud,gain=x", "valid number"),
        ("link=mine.py:least_squares", "this scenario needs inputs sent uint8"),
        (["link=mine.py:dead", "link=stock"], "names a block twice"),
    ],
)
def test_a_bad_swap_is_named(swap, cause):
    with pytest.raises(csiloop.InputError, match=cause):
        run(swap=swap)


def test_a_sweep_compares_swapped_against_stock(cli, tmp_path):
    swaps = ["estimator=stock", "estimator=mine.py:least_squares", "precoder=stock", EXAMPLE]
    flags = ("sweep", *(f"--swap={swap}" for swap in swaps), "--frames=40", "--snr-db=5,10")
    rows = cli(*flags, "--out=out", "--json")["rows"][4:]
    assert [row["swap"] for row in rows] == [[], [EXAMPLE], [swaps[1]], [swaps[1], EXAMPLE]]
    stock, least_squares = (run(csir=csir, frames=40)["sum_rate"] for csir in ("lmmse", "ls"))
    assert rows[2]["difference"] == pytest.approx(least_squares - stock)
    assert rows[2]["scenario"]["swap"] == [swaps[1]] and " stock " in cli(*flags, "--out=out")


def test_a_sweep_sends_waveforms_for_a_swap_that_needs_them():
    swaps = ["data_modulator=stock", "data_modulator=mine.py:same"]
    stock, swapped = csiloop.sweep({"swap": swaps, "frames": 5}, "out")
    assert stock["measured_sinr_db"] == swapped["measured_sinr_db"] is not None
    assert "cannot show the swap of data_modulator" in swapped["notes"][0]
    with pytest.raises(csiloop.InputError, match="did you mean 'link'"):
        csiloop.sweep({"swap": "lnk=mine.py:same"}, "other")


def test_a_sweep_skips_the_points_that_lack_the_block():
    settings = {"swap": "link_receiver=mine.py:same", "link": "ideal,qam", "frames": 5}
    ideal, qam = csiloop.sweep(settings, "out")
    assert "link_receiver" in ideal["skipped"] and qam["scenario"]["domain"] == "frequency"


def failing_at_frame_37(folder, action):
    (folder / "late.py").write_text(
        "import csiloop, numpy\n"
        "class Late(csiloop.Block):\n"
        "    def work(self, response):\n"
        "        frames = self.frame + numpy.arange(len(response))[:, None, None, None]\n"
        f"        {action}\n"
        "        return response\n"
        "def build(system, stock):\n"
        "    return Late(inputs=stock.inputs, outputs=stock.outputs)\n"
    )
    return f"estimator={folder}/late.py:build"


def test_nan_is_placed_in_its_frame_and_not_in_its_batch(tmp_path):
    swap = failing_at_frame_37(
        tmp_path, "response = numpy.where(frames == 37, numpy.nan, response)"
    )
    with pytest.raises(csiloop.RunError, match=r"in frame 37; guard its divisions$"):
        run(swap=swap, frames=50, batch=16)


def test_a_block_that_ends_the_stream_early_is_warned_of(tmp_path):
    swap = failing_at_frame_37(tmp_path, "if 37 in frames: raise csiloop.EndOfStream")
    result = run(swap=swap, frames=50, batch=1)
    assert result["partial"] and "ended after 37 of 50" in result["warnings"][0]
