import json

import numpy as np
import pytest

import csiloop
from csiloop import blocks
from support import quick, run, slow, standard_error

BUSY = {
    "users": 6,
    "link": "coded",
    "doppler": 0.05,
    "delay": 2,
    "predictor": "wiener",
    "precoder": "rzf",
    "user_selection": "proportional-fair",
}


@pytest.mark.parametrize(
    "settings", [{"scheme": "td-greedy"}, {"scheme": "analog"}, *slow(BUSY)], ids=str
)
def test_one_seed_gives_one_result_in_any_mode_and_batch(settings):
    keys = (
        "sum_rate",
        "sum_rate_ci95",
        "measured_sinr_db",
        "bit_error_rate",
        "feedback_block_error_rate",
    )
    settings = settings | {"domain": "time", "csir": "lmmse", "frames": 150}
    results = [
        run(mode=mode, batch=batch, **settings)
        for mode in ("inline", "processes")
        for batch in (1, 7, 64)
    ]
    for result in results:
        assert result["frames"] == 150
        assert [result[key] for key in keys] == pytest.approx(
            [results[0][key] for key in keys], abs=1e-6
        )
    assert run(seed=1, **settings)["sum_rate"] != results[0]["sum_rate"]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scheme": "analog", "snr_db": 30, "modulation": "64qam"},
        {"alpha_fb": 1, "snr_db": 0, "data_symbols": 2},
        {
            "users": 5,
            "antennas": 3,
            "subcarriers": 45,
            "data_symbols": 7,
            "channel": "sui5",
            "cyclic_prefix": 11,
        },
        {"users": 2, "antennas": 6, "occupied_subcarriers": 52, "csir": "ls"},
    ],
    ids=str,
)
def test_the_symbols_show_the_sinr_of_the_true_channel(settings):
    result = run(**{"domain": "time", "csir": "lmmse"} | settings)
    assert result["measured_sinr_db"] == pytest.approx(result["sinr_db"], abs=0.1)


def test_with_no_noise_and_perfect_csit_no_bit_is_wrong():
    graph = csiloop.downlink_flowgraph(
        csiloop.System(quick(scheme="perfect", domain="time", modulation="16qam", frames=300))
    )
    graph.replace("data_channel", blocks.ChannelEmulator(4, 4, 5, 800, noise_variance=0))
    measured = graph.run("inline")["symbol_meter"]
    assert measured["bit_error_rate"] == 0 and measured["measured_sinr_db"] > 100


def test_a_short_prefix_warns_and_causes_interference():
    settings = {"scheme": "perfect", "domain": "time", "snr_db": 40, "frames": 300}
    with pytest.warns(UserWarning, match="cyclic prefix of 1 is shorter"):
        short = csiloop.run(quick(cyclic_prefix=1, **settings))
    assert short["measured_sinr_db"] < short["sinr_db"] - 10
    enough = run(cyclic_prefix=4, **settings)
    assert enough["warnings"] == [] and enough["measured_sinr_db"] == pytest.approx(
        enough["sinr_db"], abs=0.1
    )
    assert run(channel="sui6", frames=1)["scenario"]["cyclic_prefix"] == 20


def test_a_profile_s_own_power_is_never_a_silent_gain():
    # The paths of SUI-4 give 1 + 0.3162 / 2 + 0.1585 through the triangular pulse.
    given, scaled = (
        run(channel="sui4", normalize_channel=each, frames=1) for each in (False, True)
    )
    assert given["channel_power_db"] == pytest.approx(10 * np.log10(1.3166))
    assert "+1.2 dB, on top of the SNR" in given["notes"][0]
    assert (scaled["channel_power_db"], scaled["notes"]) == (0, [])


@pytest.mark.parametrize(
    "settings",
    [
        {"precoder": "rzf"},
        {"channel": "tdl-d"},
        {"users": 6, "user_selection": "proportional-fair"},
    ],
    ids=str,
)
def test_without_a_closed_form_perfect_csit_is_simulated_on_the_same_channels(settings):
    result = run(frames=100, csir="lmmse", batch=7, **settings)
    perfect = run(frames=100, scheme="perfect", **settings)
    assert result["perfect_csit_simulated"] and result["sum_rate"] < result["perfect_csit_rate"]
    assert result["perfect_csit_rate"] == pytest.approx(perfect["sum_rate"], rel=1e-5)


def test_often_singular_estimates_give_a_finite_rate():
    result = run(alpha_fb=1, frames=4000)
    # The independent figure is "about 2.0".
    assert result["sum_rate"] == pytest.approx(2.0, abs=0.05 + 4 * standard_error(result))
    json.dumps(result, allow_nan=False)


@pytest.mark.parametrize(
    "settings",
    [{}, {"feedback_bits": 50, "tap_powers": [1, 2], "speed_kmh": 50, "carrier_ghz": 2}, BUSY],
    ids=str,
)
def test_a_result_s_scenario_repeats_the_run(settings):
    first = run(frames=50, **settings)
    again = csiloop.run(csiloop.Scenario(**json.loads(json.dumps(first["scenario"]))))
    assert again | {"frames_per_s": 0} == first | {"frames_per_s": 0}


def test_the_true_channel_reaches_only_the_emulators_and_the_meter():
    graph = csiloop.downlink_flowgraph(csiloop.System(csiloop.Scenario(**BUSY)))
    assert {e.target.block.name for e in graph.edges if e.source.block.name == "fading"} == {
        "training_channel",
        "data_channel",
        "meter",
    }
    parts = csiloop.three_parts(graph)
    entering = {
        e.source.block.name
        for e in graph.edges
        if parts[e.target.block.name] == "base_station" != parts[e.source.block.name]
    }
    assert entering == {"link"}


@pytest.mark.parametrize("mode", ["inline", "processes"])
def test_a_block_defined_on_the_spot_can_be_swapped_in(mode):
    class Matched(blocks.Precoder):
        def beams(self, csit, served):
            return csit.conj() / np.linalg.norm(csit, axis=2, keepdims=True) * np.sqrt(self.snr / 4)

    system = csiloop.System(quick(frames=40))
    graph = csiloop.downlink_flowgraph(system)
    graph.replace("precoder", Matched(4, 4, 64, system.snr))
    rates = graph.probe("meter.rates")
    found = graph.run(mode)[rates.name]["frames"]
    assert found.shape == (40, 4) and found.sum() / 40 == pytest.approx(
        run(precoder="mrt", frames=40)["sum_rate"]
    )


def test_the_automatic_batch_shrinks_for_large_arrays():
    def first_batch(**settings):
        graph, counts = (
            csiloop.downlink_flowgraph(csiloop.System(quick(frames=300, **settings))),
            [],
        )

        def work(num_frames):
            counts.append(num_frames)
            raise csiloop.EndOfStream

        graph["fading"].work = work
        graph.run("inline")
        return counts[0]

    assert first_batch() > 100 and first_batch(antennas=64, users=16, subcarriers=4096) == 1
