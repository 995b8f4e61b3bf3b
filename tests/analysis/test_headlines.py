"""Whether a curve changes, from normal draws."""

import numpy as np
import pytest
from scipy import stats

from lfpt.analysis.headlines import Course, swing


def draws(curve, sd=0.01, level_sd=0.0, seed=0, size=2000):
    generator = np.random.default_rng(seed)
    return (
        curve + sd * generator.normal(size=(size, len(curve))) + level_sd * generator.normal(size=(size, 1))
    )


@pytest.mark.parametrize(
    ("curve", "turns"),
    [
        ([0.6, 0.5, 0.28, 0.3, 0.5, 0.76, 0.75], [(0, 2), (2, 5)]),
        ([0.3, 0.29, 0.4, 0.39, 0.6], [(1, 4)]),
        ([0.6, 0.3, 0.6], [(0, 1), (1, 2)]),
        ([0.5, 0.51, 0.49, 0.5], []),
    ],
)
def test_legs_run_between_the_turning_points_whatever_the_doubt_about_the_level(curve, turns):
    legs = Course.of(draws(np.array(curve), level_sd=0.2), 0.95).legs
    assert [(leg.start, leg.end) for leg in legs] == turns
    assert all(leg.lower < curve[leg.end] - curve[leg.start] < leg.upper for leg in legs)


def test_noise_is_called_a_change_once_in_twenty_times():
    noise = np.random.default_rng(1).normal(0.5, 0.01, (300, 10))
    called = sum(len(Course.of(draws(x, seed=k), 0.95).standing_out) > 0 for k, x in enumerate(noise))
    assert stats.binomtest(called, 300, 0.05).pvalue > 1e-3


def test_a_rhythm_is_clear_where_no_time_is_and_a_trend_is_none():
    times = np.arange(42.0)
    weekly = draws(0.5 + 0.02 * np.cos(2 * np.pi * times / 7), sd=0.015)
    assert not len(Course.of(weekly, 0.95).standing_out)
    assert swing(weekly, times, 7) == pytest.approx(0.038, abs=0.005)
    assert swing(draws(times / 50), times, 7) == 0
