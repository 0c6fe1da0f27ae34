import numpy as np
import pytest
from scipy import stats

import csiloop
from csiloop import theory
from csiloop.feedback.schemes.rvq import nearest_words
from support import (
    PAPER5,
    assert_mean,
    gaussian,
    probed,
    quick,
    run,
    scheme_for,
    sin_squared,
    standard_error,
)

ENDS = ["fading.response", "reconstructor"]
ODD = {
    "antennas": 3,
    "users": 5,
    "subcarriers": 45,
    "path_delays_us": [0, 0.7, 3.2],
    "path_powers": [1, 0.5, 0.2],
}


@pytest.mark.parametrize(
    "scheme",
    ["analog", "analog,tones=best", "td-limit", "td-rwf", "td-greedy", "kl-limit", "kl-greedy"],
)
@pytest.mark.parametrize(
    "settings",
    [{}, ODD, {"channel": "eva", "sample_rate": 2e6}, {"occupied_subcarriers": 52}],
    ids=str,
)
def test_the_real_error_is_the_one_in_the_bound(scheme, settings):
    settings = settings | {"scheme": scheme, "alpha_fb": 5}
    built = scheme_for(**settings)
    gaps, antennas = built.rate_gaps(), built.setup.num_antennas
    response, csit = probed(ENDS, **settings)
    assert_mean(
        np.abs(csit - response) ** 2,
        (2 ** (gaps.tight or gaps.theorem) - 1) / 10 * antennas / (antennas - 1),
    )


def test_analog_spreads_over_the_budget_at_the_right_power():
    (symbols,) = probed(["encoder"], scheme="analog,clusters=8", alpha_fb=12.5, feedback_snr_db=3)
    assert symbols.shape[1:] == (4, 48)
    assert_mean(np.abs(symbols) ** 2, 10**0.3)


def test_analog_says_when_eq_7_exceeds_the_power_and_can_be_held_to_it():
    assert "1.2 dB above P" in run(scheme="analog", channel="sui4", frames=1)["notes"][0]
    assert_mean(
        np.abs(probed(["encoder"], scheme="analog,power=limited", channel="sui4")[0]) ** 2, 10
    )


def test_chosen_tones_cure_the_aliasing_on_sui4():
    def tight_gap(scheme, snr_db):
        return csiloop.bounds(quick(scheme=scheme, channel="sui4", alpha_fb=4, snr_db=snr_db))[
            "rate_gap_tight"
        ]

    assert tight_gap("analog", 60) > tight_gap("analog", 30) + 9
    assert tight_gap("analog,tones=best", 60) < tight_gap("analog,tones=best", 30) + 0.01 < 1
    best, even = (
        run(scheme=scheme, channel="sui4", alpha_fb=4) for scheme in ("analog,tones=best", "analog")
    )
    assert best["sum_rate"] > even["sum_rate"] + 1


def test_the_rvq_search_matches_numpy():
    vectors, codebooks = gaussian(0, 5, 2, 3, 7), gaussian(1, 2, 3, 100)
    scores = np.abs(
        np.einsum(
            "fkmj,kmw->fkjw",
            vectors,
            codebooks.conj() / np.linalg.norm(codebooks, axis=1, keepdims=True),
        )
    )
    assert np.array_equal(nearest_words(vectors, codebooks), scores.argmax(axis=-1))


@pytest.mark.parametrize("bits", [1, 4, 8, 12, 40, 70])
def test_rvq_has_the_closed_form_error_searched_or_emulated(bits):
    errors, antennas = [], 4 if bits < 20 else 16
    for search in ("auto", "emulated"):
        settings = {
            "scheme": f"rvq,clusters=1,search={search}",
            "feedback_bits": bits,
            "tap_powers": [1],
            "subcarriers": 1,
        }
        errors.append(sin_squared(*probed(ENDS, antennas=antennas, **settings)))
        assert_mean(errors[-1], theory.rvq_distortion(antennas, bits))
    assert stats.ks_2samp(errors[0].ravel(), errors[1].ravel()).pvalue > 1e-3


def test_emulated_rvq_gives_the_real_search_s_rate():
    real, emulated = (
        run(scheme=f"rvq,clusters=4,search={way}", alpha_fb=3, frames=5000)
        for way in ("auto", "emulated")
    )
    assert (real["emulated"], emulated["emulated"], real["nmse_db"]) == (False, True, None)
    assert abs(real["sum_rate"] - emulated["sum_rate"]) < 4 * np.hypot(
        standard_error(real), standard_error(emulated)
    )


def test_the_default_clusters_give_the_best_bound():
    for scheme, key in (("rvq", "lower_bound"), ("analog", "lower_bound_tight")):
        each = [
            csiloop.bounds(quick(scheme=f"{scheme},clusters={j}", alpha_fb=16))[key]
            for j in (1, 2, 4, 8, 16)
        ]
        assert csiloop.bounds(quick(scheme=scheme, alpha_fb=16))[key] == pytest.approx(max(each))


@pytest.mark.parametrize("rule", ["limit", "rwf", "greedy"])
def test_on_sui4_paths_and_eigenbasis_coincide(rule):
    paths, eigenbasis = (
        run(scheme=f"{basis}-{rule}", channel="sui4", alpha_fb=4, frames=200)
        for basis in ("td", "kl")
    )
    assert paths["sum_rate"] == pytest.approx(eigenbasis["sum_rate"], abs=1e-4)


@pytest.mark.parametrize("delays", [[0, 0.2, 0.4, 0.9], [0, 1.5, 1.5001, 3]])
def test_paths_that_cannot_be_told_apart_become_taps(delays):
    assert (
        "taps are quantised"
        in run(path_delays_us=delays, path_powers=[1] * 4, frames=1)["notes"][0]
    )


def test_the_eigenbasis_exploits_antenna_correlation():
    response, csit = probed(ENDS, scheme="kl-limit", alpha_fb=3, antenna_correlation=0.9)
    antennas = np.linalg.eigvalsh(0.9 ** np.abs(np.subtract.outer(range(4), range(4))))
    distortion = (
        theory.reverse_waterfilling(np.outer(antennas, PAPER5).ravel(), 12 * np.log2(11))[1].sum()
        / 4
    )
    assert_mean(np.abs(csit - response) ** 2, distortion)
    paths, joint = (
        run(scheme=f"{basis}-greedy", alpha_fb=3, antenna_correlation=0.9) for basis in ("td", "kl")
    )
    assert joint["nmse_db"] < paths["nmse_db"] - 3
