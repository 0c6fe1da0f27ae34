import numpy as np
import pytest
from scipy import stats

import csiloop
from csiloop.metering.series import Series
from support import quick, run


def series_of(values, batch=1000):
    series = Series()
    for first in range(0, len(values), batch):
        series.add(values[first : first + batch])
    return series


def test_a_short_series_gives_student_s_interval():
    values = np.random.default_rng(0).normal(size=12)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert series_of(values, 5).half_width() == pytest.approx((high - low) / 2)
    assert series_of(values[:1]).half_width() is None


def test_a_long_series_stays_small_and_right():
    values = np.random.default_rng(1).normal(3, 2, 300_001)
    series = series_of(values, 7777)
    assert len(series.as_plain()["sums"]) <= 2048 and series.mean == pytest.approx(values.mean())
    # A deviation from over 1,000 bins is good to 1 / sqrt(2,000).
    assert series.half_width() == pytest.approx(1.96 * 2 / 300_001**0.5, rel=4 / 2000**0.5)


def test_series_pair_over_the_frames_that_both_have():
    first, second = np.random.default_rng(2).normal(size=(2, 9000))
    assert series_of(first[:5001]).minus(series_of(second[:5001])).mean == pytest.approx(
        np.mean((first - second)[:5001])
    )
    paired = Series.from_plain(series_of(first).as_plain()).minus(series_of(second[:3003]))
    assert (paired.frames, paired.mean) == (3000, pytest.approx(np.mean((first - second)[:3000])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("doppler", "frames"), [(None, 300), (0.05, 2000), (0.005, 2000), (0.002, 1100)]
)
def test_intervals_cover_the_true_rate_95_times_in_100(doppler, frames):
    settings = {
        "scheme": "perfect",
        "antennas": 2,
        "users": 2,
        "subcarriers": 8,
        "tap_powers": [0.6, 0.4],
    }
    truth = csiloop.bounds(quick(**settings))["perfect_csit_rate"]
    results = [run(doppler=doppler, frames=frames, seed=seed, **settings) for seed in range(200)]
    errors, widths = np.array([(r["sum_rate"] - truth, r["sum_rate_ci95"]) for r in results]).T
    assert np.mean(np.abs(errors) <= widths) >= 0.95 - 3 * (0.95 * 0.05 / 200) ** 0.5
    # Nor are they bought by width: under twice what the true scatter calls for.
    assert widths.mean() < 2 * 1.96 * errors.std()


def test_a_channel_that_hardly_changes_gets_no_interval():
    result = run(doppler=1e-4)
    assert result["sum_rate_ci95"] is None and "run 20000 frames" in result["warnings"][0]


def test_a_rota_of_unequal_users_is_no_noise():
    settings = {"users": 8, "user_gains_db": np.linspace(10, -20, 8), "frames": 200}
    results = [run(seed=seed, **settings) for seed in range(60)]
    scatter = np.std([result["sum_rate"] for result in results], ddof=1)
    claimed = np.mean([result["sum_rate_ci95"] for result in results]) / 1.984
    # A deviation from 60 runs has a relative standard error of 1 / sqrt(118). Release 1 gave 4.7.
    assert claimed / scatter == pytest.approx(1, abs=4 / 118**0.5)
