import numpy as np
import pytest
from scipy import special

from support import probed, run


@pytest.mark.parametrize(("delay", "nmse_db"), [(1, -13.1), (2, -7.2)])
def test_delay_ages_the_csit_and_the_predictor_wins_it_back(delay, nmse_db):
    settings = {"scheme": "perfect", "doppler": 0.05, "delay": delay, "frames": 10000}
    # E|h(t + d) - h(t)|^2 is 2 (1 - J0).
    error = 2 * (1 - special.j0(2 * np.pi * 0.05 * delay))
    assert 10 * np.log10(error) == pytest.approx(nmse_db, abs=0.05)
    stale = run(**settings)
    assert stale["nmse_db"] == pytest.approx(nmse_db, abs=0.1)
    assert run(predictor="wiener", **settings)["nmse_db"] < stale["nmse_db"] - 6


def test_the_csit_is_that_of_an_earlier_frame():
    response, csit = probed(
        ["fading.response", "delay"], scheme="perfect", doppler=0.1, delay=3, frames=20
    )
    assert np.array_equal(csit[3:], response[:-3]) and not csit[:3].any()


@pytest.mark.parametrize("scheme", ["analog", "td-greedy", "td-limit"])
def test_the_predictor_helps_any_scheme_that_keeps_phase(scheme):
    stale, predicted = (
        run(scheme=scheme, doppler=0.05, delay=2, csir="lmmse", predictor=name)
        for name in ("none", "wiener")
    )
    assert (
        predicted["sum_rate"]
        > stale["sum_rate"] + stale["sum_rate_ci95"] + predicted["sum_rate_ci95"]
    )
