"""The prior of a learned curve."""

import numpy as np
import pytest

from lfpt.models.terms.scales import Scales
from tests.helpers import MOST_ERRORS, errors_from

VISITS = np.array([0, 1, 2, 4, 8, 26, 52.0])


@pytest.mark.parametrize(
    ("grid", "has_days", "cycles"),
    [
        (VISITS, True, []),
        (np.arange(12.0), True, []),
        (np.arange(14.0), True, ["week"]),
        (np.arange(42.0), False, ["cycle of 7"]),
        (np.arange(0, 5, 0.25), True, ["day"]),
        (np.arange(0, 100, 7.0), True, []),
    ],
)
def test_cycles_are_offered_where_the_times_can_show_them(grid, has_days, cycles):
    assert Scales(grid, has_days).names == ["long", "short", "alone", *cycles]


def test_each_scale_has_a_mean_square_of_one_and_alone_is_white():
    scales = Scales(np.arange(21.0), True)
    np.testing.assert_allclose(np.trace(scales.kernels, axis1=1, axis2=2) / 21, 1, rtol=1e-6)
    np.testing.assert_allclose(scales.kernels[2], 21 / 20 * np.eye(20), atol=1e-6)


def test_a_far_visit_leaves_the_others_their_detail():
    def neighbours(grid):
        return Scales(grid, True)._correlations(np.array([3.0, 6.0]))[1, 0, 1]

    assert neighbours(np.append(np.arange(15.0), 730)) < 0.6
    assert neighbours(np.append(np.arange(15.0), 7300)) < 0.6


def test_new_times_complete_a_draw_of_the_whole_process():
    scales, generator, size = Scales(VISITS, True), np.random.default_rng(0), 20_000
    new, scale_sd, event_sd = (
        np.array([-1, 3, 3.5, 60]),
        np.array([0.8, 0.5, 0.3]),
        np.eye(21)[[3, 11]].sum(0),
    )
    times = np.append(VISITS, new)
    shapes, centring = scales._shapes(times) * event_sd, np.eye(11) - (np.arange(11) < 7) / 7
    whole = np.tensordot(scale_sd**2, scales._correlations(times) / scales._heights, 1) + shapes @ shapes.T
    whole = centring @ whole @ centring.T
    coefficients = generator.multivariate_normal(np.zeros(7), whole[:7, :7], size) @ scales.at(VISITS)
    spreads = {"scale_sd": np.tile(scale_sd, (size, 1)), "event_sd": np.tile(event_sd, (size, 1))}
    curves = scales.curve(VISITS, new, coefficients, spreads, generator)
    assert errors_from(curves[:, :, None] * curves[:, None], whole).max() < MOST_ERRORS
    beside = scales.curve(VISITS, VISITS[[0, 3, 6]] + 1e-8, coefficients, spreads, generator)
    np.testing.assert_allclose(beside[:, 7:], beside[:, [0, 3, 6]], atol=0.002)
