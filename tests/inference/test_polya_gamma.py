import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

from lfpt.inference.polya_gamma import polya_gamma
from lfpt.inference.streams import stream
from tests.helpers import MOST_ERRORS, errors_from

pytestmark = pytest.mark.usefixtures("x64")
SIZE = 400_000
# 3.125 is where the sampler changes envelope.
TILTS = [0, 1e-8, 0.1, 1, 2, 3.12, 3.13, 5, -5, 12, 50, 700, 1e4]
draw = jax.jit(lambda key, tilt: polya_gamma(stream(key), tilt))


def log_cosh(x):
    return np.logaddexp(x, -x)


def exact_moments(c):
    """The mean and the variance. The series of 1 / 4 and 1 / 24 are flat at zero."""
    if abs(c) < 1e-3:
        return 1 / 4, 1 / 24
    half = np.tanh(c / 2)
    return half / (2 * c), (2 * half - c * (1 - half**2)) / (4 * c**3)


def assert_polya_gamma(draws, tilt):
    mean, variance = exact_moments(tilt)
    assert errors_from(draws, mean) < MOST_ERRORS
    assert errors_from((draws - mean) ** 2, variance) < MOST_ERRORS
    for t in np.array([0.1, 1, 3, 10]) / mean:
        laplace = np.exp(log_cosh(tilt / 2) - log_cosh(np.sqrt(tilt**2 / 4 + t / 2)))
        assert errors_from(np.exp(-t * draws), laplace) < MOST_ERRORS


@pytest.mark.parametrize("place", range(len(TILTS)), ids=map(str, TILTS))
def test_moments_and_laplace_transform(place):
    assert_polya_gamma(np.asarray(draw(random.key(place), jnp.full(SIZE, float(TILTS[place])))), TILTS[place])


def test_each_entry_keeps_its_own_tilt_through_retries_in_short_vmapped_arrays():
    tilts = np.array([0.0, 3.0, 3.2, 40.0, 2.5])
    draws = np.asarray(jax.jit(jax.vmap(polya_gamma, (0, None)))(random.split(random.key(0), 100_000), tilts))
    for column, tilt in zip(draws.T, tilts, strict=True):
        assert_polya_gamma(column, tilt)
    centred = draws - draws.mean(axis=0)
    assert errors_from(centred[:, 1:] * centred[:, :-1], 0).max() < MOST_ERRORS


def test_extreme_tilts_end_and_leave_the_others_alone():
    extremes = [np.nan, np.inf, -np.inf, 1e300, -1.7e308, 1e155, 5e-324]
    draws = np.asarray(draw(random.key(0), np.concatenate([extremes, np.ones(SIZE - len(extremes))])))
    assert np.isnan(draws[0])
    assert draws[1] == draws[2] == 0
    np.testing.assert_allclose(draws[[3, 5]], [0.5e-300, 0.5e-155])
    assert 0 <= draws[4] < 1e-300
    assert 0 < draws[6] < 5
    assert_polya_gamma(draws[len(extremes) :], 1)
