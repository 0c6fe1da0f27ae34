import numpy as np
import pytest

from csiloop import blocks
from support import probed, run, standard_error


def test_users_are_served_in_turn_at_the_closed_form_rate():
    (served,) = probed(["selector"], users=5, antennas=3, frames=3, batch=2)
    assert served.tolist() == [[1, 1, 1, 0, 0], [1, 0, 0, 1, 1], [0, 1, 1, 1, 0]]
    result = run(scheme="perfect", users=7, frames=3500)
    assert result["sum_rate"] == pytest.approx(6.04679, abs=4 * standard_error(result))


def test_greedy_takes_the_orthogonal_user_over_a_stronger_parallel_one():
    csit = np.array([[3, 0], [2.9, 0.1], [0, 1]], np.complex64)[None, ..., None]
    assert blocks.GreedySelector(2, 1, snr=100, leakage=[0, 0, 0])(csit).tolist() == [[1, 0, 1]]
    # With this much leakage a second beam costs more than it brings.
    assert blocks.GreedySelector(2, 1, snr=100, leakage=[5, 5, 5])(csit).tolist() == [[1, 0, 0]]


def test_greedy_is_fastest_and_proportional_fair_is_fairest():
    settings = {"users": 8, "user_gains_db": [0] * 4 + [-10] * 4, "frames": 600}
    turns, greedy, fair = (
        run(user_selection=name, **settings)
        for name in ("round-robin", "greedy", "proportional-fair")
    )
    assert greedy["sum_rate"] > fair["sum_rate"] > turns["sum_rate"]
    utility = [
        np.log(np.maximum(result["user_rates"], 1e-9)).sum() for result in (turns, greedy, fair)
    ]
    assert np.argmax(utility) == 2


@pytest.mark.parametrize("scheme", ["rvq,clusters=4", "rvq,clusters=4,search=emulated"])
def test_a_direction_pays_for_its_quality_report(scheme):
    settings = {
        "scheme": scheme,
        "users": 6,
        "feedback_bits": 32,
        "frames": 200,
        "user_selection": "greedy",
    }
    result = run(**settings)
    assert (result["feedback_bits"], result["feedback_details"]["bits_per_cluster"]) == (32, 7)
    response, csit = probed(["fading.response", "reconstructor"], **settings)
    true_db, known_db = (
        10 * np.log10(np.mean(np.abs(each) ** 2, axis=(2, 3))) for each in (response, csit)
    )
    # The report has steps of 1 dB.
    assert np.abs(true_db - known_db).max() <= 0.5001
