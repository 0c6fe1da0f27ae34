"""What the user leaves open is chosen by the sum rate."""

import itertools

import numpy as np
import pytest

import csiloop
from csiloop.feedback.registry import _BUILT_IN
from csiloop.metering.series import Series
from csiloop.scenario import choices
from support import quick, run, standard_error


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"feedback_snr_db": 15},
        {"feedback_snr_db": 0},
        # A lost report costs a slow channel little.
        {"feedback_snr_db": 12, "doppler": 0.01},
    ],
    ids=str,
)
def test_the_automatic_code_is_within_2_percent_of_the_best_by_hand(settings):
    settings = settings | {"link": "coded", "snr_db": 20, "frames": 1000}
    by_hand = [
        run(link_modulation=modulation, link_rate=rate, **settings)["sum_rate"]
        for modulation, rate in itertools.product(["qpsk", "16qam", "64qam"], choices("link_rate"))
    ]
    assert run(**settings)["sum_rate"] >= 0.98 * max(by_hand)


def test_rvq_leaves_bits_unspent_rather_than_spread_them_thin():
    result = run(scheme="rvq", link="qam", snr_db=20, feedback_snr_db=30, csir="lmmse", frames=300)
    # 16 clusters of 14 bits give about 8.9. Release 1 took 32 of 8 bits, and gave 5.60.
    assert result["sum_rate"] > 8.9 - 0.05 - 4 * standard_error(result)


def rates_of(**settings):
    try:
        system = csiloop.System(quick(frames=150, subcarriers=16, **settings))
    except csiloop.UnfitSchemeError:
        return None
    return Series.from_plain(
        csiloop.downlink_flowgraph(system).run("inline")["meter"]["sum_rate_bins"]
    )


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("link", choices("link"))
@pytest.mark.parametrize("scheme", _BUILT_IN)
def test_more_budget_or_a_better_uplink_never_lowers_the_rate(scheme, link):
    random = np.random.default_rng([*scheme.encode(), *link.encode()])
    for _ in range(2):
        settings = {
            "scheme": scheme,
            "link": link,
            "snr_db": random.choice([5, 15, 25]),
            "channel": random.choice(["paper5", "sui4"]),
            "precoder": random.choice(choices("precoder")),
            "alpha_fb": random.integers(2, 6),
            "feedback_snr_db": random.integers(-3, 18),
        } | ({"users": 6, "user_selection": "greedy"} if random.random() < 0.3 else {})
        before = rates_of(**settings)
        for key, step in [("alpha_fb", 2), ("feedback_snr_db", 3)] * 3:
            settings[key] += step
            after = rates_of(**settings)
            if before:
                gain = after.minus(before)
                assert gain.mean >= -4 * gain.half_width() / 1.976 - 1e-6, settings
            before = after
