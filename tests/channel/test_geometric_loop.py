"""TR 38.901 channels in the whole loop."""

import numpy as np
import pytest
from scipy import special

import csiloop
from csiloop import InputError
from csiloop.channel.emulator import convolve
from csiloop.channel.geometric.cell import NAMES
from csiloop.channel.learning import statistics_of
from support import ROOT, assert_mean, gaussian, probed, quick, reference, run

SMALL = {"array": "1x2x2", "subcarriers": 32, "sample_rate": 3.84e6}
MOVING = SMALL | {"channel": "umi", "speed_kmh": 10, "frame_ms": 1}


@pytest.mark.parametrize("channel", NAMES)
def test_waveforms_see_the_channel_at_unit_mean_power(channel):
    settings = SMALL | {"channel": channel, "users": 2, "user_antennas": 2, "frames": 300}
    assert_mean(np.abs(probed(["fading"], scheme="perfect", **settings)[0]) ** 2, 1.0)
    result = run(domain="time", csir="lmmse", scheme="kl-greedy", **settings)
    assert result["measured_sinr_db"] == pytest.approx(result["sinr_db"], abs=0.1)
    assert result["sum_rate"] < result["perfect_csit_rate"] and result["channel_power_db"] == 0


@pytest.mark.parametrize("settings", [SMALL | {"channel": "uma"}, MOVING | {"delay": 3}], ids=str)
def test_one_seed_gives_one_result_which_its_scenario_repeats(settings):
    first = run(frames=50, batch=50, **settings)
    again = csiloop.Scenario(**first["scenario"]).changed(domain="time", mode="processes", batch=7)
    system = csiloop.System(again)
    second = csiloop.summarize(system, csiloop.downlink_flowgraph(system).run())
    assert (
        second["sum_rate"] == pytest.approx(first["sum_rate"], abs=1e-9) and second["frames"] == 50
    )


def test_lmmse_on_the_cell_s_statistics_beats_least_squares():
    settings = SMALL | {"channel": "uma", "subcarriers": 128, "scheme": "perfect", "frames": 300}
    least_squares, lmmse = (run(csir=csir, **settings)["nmse_db"] for csir in ("ls", "lmmse"))
    # The symbol lasts 33 us, and nearly all the power arrives within a quarter of that.
    assert least_squares == pytest.approx(-10, abs=0.3) and lmmse < least_squares - 6


def test_no_frame_is_scored_with_another_drop_s_feedback():
    result = run(
        scheme="perfect", delay=3, report_period=2, frames=400, **MOVING | {"speed_kmh": 0}
    )
    assert (
        result["nmse_db"] is None
        and result["sgcs"] == pytest.approx(1)
        and result["warnings"] == []
    )


def test_moving_users_keep_their_rays_and_schemes_see_the_same_ones():
    (plain,) = probed(["fading"], scheme="perfect", frames=4000, **MOVING)
    drops = plain.reshape(200, 20, *plain.shape[1:])
    # A heading at random gives J0 for level rays. Their few degrees of elevation add under 0.01.
    doppler = 10 / 3.6 * 4e9 / 299_792_458 * 1e-3
    assert_mean((drops[:, 2] * drops[:, 0].conj()).real, special.j0(4 * np.pi * doppler), 0.0025)
    assert_mean((drops[1:, 0] * drops[:-1, -1].conj()).real, 0)
    (late,) = probed(["fading"], scheme="perfect", frames=40, delay=5, **MOVING)
    assert np.array_equal(late.reshape(2, 25, -1)[:, 5:], plain[:40].reshape(2, 20, -1))


def test_the_interval_of_moving_users_matches_the_scatter_between_seeds():
    results = [run(scheme="perfect", frames=300, seed=seed, **MOVING) for seed in range(50)]
    scatter = np.std([result["sum_rate"] for result in results], ddof=1)
    # 2.145 is Student's quantile for 15 drops, and 50 runs leave a relative error of 1 / sqrt(98).
    claimed = np.mean([result["sum_rate_ci95"] for result in results]) / 2.145
    assert claimed / scatter == pytest.approx(1, abs=4 / 98**0.5)


def test_a_scheme_starts_again_with_each_drop(register):
    class Counting(csiloop.Scheme):
        def __init__(self, setup):
            super().__init__(setup)
            self.message, self.warm_up = csiloop.Message.bits(8), 2

        def start(self):
            self.count = 0

        def encode(self, channel, random):
            self.count += 1
            return np.full((1, 4, 1), self.count, np.uint8)

        def reconstruct(self, message, random):
            return np.ones((1, 4, 4, 32))

    (messages,) = probed(["encoder"], scheme=register(Counting), frames=40, **MOVING)
    assert messages[:, 0, 0].tolist() == [*range(1, 23)] * 2


def test_a_stream_goes_through_it(cli):
    flags = ("--channel=cdl-c", "--array=1x2x2", "--users=2", "--snr-db=20", "--scheme=kl-greedy")
    streamed = cli("stream", *flags, "--frames=60", "--mode=inline", "--json")
    frozen = cli("run", *flags, "--doppler=0", "--frames=20", "--mode=inline", "--json")
    assert streamed["measured_sinr_db"] == pytest.approx(frozen["sinr_db"], abs=1)


def test_long_filters_give_the_same_convolution():
    signal, taps = gaussian(0, 3, 2, 700), gaussian(1, 1, 3, 2, 200).repeat(3, axis=0)
    found = convolve(signal, taps, np.zeros((2, 199), np.complex64))
    expected = sum(np.convolve(signal[:, m].ravel(), taps[0, 1, m]) for m in range(2))[:2100]
    np.testing.assert_allclose(found[:, 1].ravel(), expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", reference("geometric_channels"), ids=lambda row: row["args"].split()[1]
)
def test_enhanced_type_two_has_the_sgcs_that_it_has_on_sionna_s_channels(cli, row):
    flags = [
        *row["args"].split(),
        "--csir=perfect",
        "--domain=frequency",
        "--mode=inline",
        "--json",
    ]
    for combination, expected in row["etype2_sgcs"].items():
        scheme = f"--scheme=nr-etype2,combination={combination},subbands=13,r=1"
        found = cli("run", *flags, scheme, "--frames=100")["sgcs"]
        # One user's SGCS scatters by less than its distance from 1. There are 400 here, and 1,000.
        assert found == pytest.approx(
            expected, abs=0.005 + 4 * (1 - expected) * (1 / 400 + 1e-3) ** 0.5
        )


def test_the_dense_urban_scenario_has_3gpp_s_sizes():
    scenario = csiloop.load_scenario(ROOT / "flowgraphs" / "dense_urban.toml")
    sizes = scenario.array_shape, scenario.occupied_subcarriers // 12, scenario.num_receivers
    assert sizes == ((2, 8, 2), 52, 16) and scenario.sample_rate / scenario.subcarriers == 15e3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"channel": "uma", "array": "2x8x2", "antennas": 16}, "32 ports, but --antennas is 16"),
        ({"channel": "tdl-a", "array": "2x8x2"}, "--array does not apply to a tap profile"),
        ({"channel": "uma", "array": "2x8"}, "write ROWSxCOLUMNSxPOLARISATIONS"),
        ({"channel": "uma", "array_spacing": 0.5}, "two numbers"),
        ({"channel": "uma", "pulse": "triangular"}, "exact delays"),
        ({"channel": "uma", "delay_spread_ns": 30}, "does not apply to uma"),
        ({"channel": "cdl-a", "site_distance_m": 300}, "does not apply to cdl-a"),
        ({"channel": "cdl-a", "antenna_correlation": 0.5}, "does not apply to a TR 38.901 model"),
        (
            {"channel": "umi", "array": "4x2x2", "scheme": "nr-type1"},
            r"codebooks for \[1, 2\] rows",
        ),
        ({"channel": "uma", "array": "2000x2x2"}, "over the limit of 1024"),
        ({"channel": "cdl-f"}, "did you mean"),
    ],
)
def test_an_impossible_combination_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        csiloop.System(quick(**settings))


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--array=999x999x2", "--array 999x999x2, with 1996002 ports"),
        ("--array-spacing=1e11,1", "up to 100"),
        # By hand: 4,096 antennas hear 1,024 beams on 65,536 tones, which is 4 TB as complex128.
        ("--array=1x1x2 --users=1024 --subcarriers=65536", "GiB of memory"),
        # 70,000 frames of 4 x 256 x 624 values are 358 GB.
        (
            "--array=8x16x2 --report-period=10000 --speed-kmh=3 --predictor=wiener",
            "--report-period",
        ),
    ],
)
def test_what_is_too_large_is_refused_before_anything_is_learned(cli, monkeypatch, flags, said):
    monkeypatch.setattr("csiloop.channel.geometric.cell.Cell.drop", None)
    assert said in cli("run", ROOT / "flowgraphs" / "dense_urban.toml", *flags.split(), status=2)


def test_fewer_draws_than_tones_give_their_sample_covariance():
    draws = gaussian(0, 5, 4, 48)
    found = statistics_of(csiloop.Grid(48), [draws[:2], draws[2:]])
    rows = draws.reshape(-1, 48).astype(complex)
    expected = rows.T @ rows.conj() / (np.sum(np.abs(rows) ** 2) / 48)
    np.testing.assert_allclose(found.factor @ found.factor.conj().T, expected, atol=1e-9)
    assert not found.is_exact
