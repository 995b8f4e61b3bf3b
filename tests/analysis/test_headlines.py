"""Whether a curve changes, and whether two differ, from normal draws."""

import numpy as np
import pytest
from scipy import stats

from lfpt.analysis.headlines import Course, no_difference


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


def test_a_slope_and_a_spike_are_both_differences_though_each_averages_zero():
    slope, spike = np.linspace(-0.015, 0.015, 30), 0.05 * (np.eye(30)[7] - 1 / 30)
    assert no_difference(draws(slope, level_sd=0.05)[..., None]) < 0.001
    assert no_difference(draws(spike)[..., None]) < 0.01
    assert no_difference(draws(0 * slope)[..., None]) > 0.9
