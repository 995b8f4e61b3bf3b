"""Probabilities, averaged over one normal logit or a pair of them."""

import itertools
from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, ndtr, owens_t

# Gauss-Hermite rules: the largest variance that each serves, and its number of points.
HERMITE_RULES = ((0.01, 3), (1.0, 16))
# Weights and standard deviations of the normal mixture whose distribution function is within 5e-6 of expit.
LOGISTIC_MIXTURE = (
    (0.10650142, 0.97739043),
    (0.45836334, 1.43108198),
    (0.37418561, 2.10470441),
    (0.06094963, 3.11464351),
)
# Likewise, within 2e-7.
FINE_MIXTURE = (
    (0.01960379604, 0.8297763797),
    (0.17786451221, 1.1210774783),
    (0.37541606284, 1.5055042082),
    (0.31233561563, 2.0289758355),
    (0.10600033456, 2.7379374051),
    (0.00877967872, 3.7200645651),
)
# The trapezoid rule's reach in standard deviations, and its widest step in the logit.
REACH, WIDEST_STEP = 5.2, 1.0
# Beyond this, the logarithm of expit is 0 or the logit itself.
FAR_LOGIT = 40


def expected_expit(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """`E expit(X)` for `X ~ N(mean, variance)`, to 1e-6 at any variance.

    Against a wide normal, expit is a step that Gauss-Hermite points miss. There it is taken as a mixture of
    normal distribution functions, each of whose expectations is another.
    """
    if not np.any(variance):
        return expit(mean + variance)
    if np.max(variance, initial=0) <= HERMITE_RULES[0][0]:  # As for eps under the default prior.
        return _hermite(mean, variance, HERMITE_RULES[0][1])
    mean, variance = np.broadcast_arrays(mean, variance)
    result, pending = np.empty(mean.shape), np.ones(mean.shape, bool)
    for largest, size in HERMITE_RULES:
        here = pending & (variance <= largest)
        result[here] = _hermite(mean[here], variance[here], size)
        pending &= ~here
    centre, spread = mean[pending], variance[pending]
    result[pending] = sum(w * ndtr(centre / np.sqrt(spread + sd * sd)) for w, sd in FINE_MIXTURE)
    return np.minimum(result, 1.0)


def log_expected_expit(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Its logarithm, in the precision of `mean`. A small variance enters to first order, within 2e-5."""
    if np.max(variance, initial=0) > HERMITE_RULES[0][0]:
        return np.log(np.maximum(expected_expit(mean, variance), np.finfo(float).tiny))
    held = np.clip(mean, -FAR_LOGIT, FAR_LOGIT)
    yes = 1 / (1 + np.exp(-held))
    bend = (variance / 2).astype(mean.dtype) * (1 - yes) * (1 - 2 * yes)
    return np.log(yes * (1 + bend)) + np.minimum(mean - held, 0)


def yes_and_no(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`expected_expit` and one less it. The smaller is the one integrated, which keeps its precision."""
    smaller = expected_expit(-np.abs(mean), variance)
    return np.where(mean < 0, smaller, 1 - smaller), np.where(mean < 0, 1 - smaller, smaller)


def trapezoid_rules(sd: np.ndarray) -> Iterator[tuple[np.ndarray, list[tuple[float, float]]]]:
    """Positions in `sd`, with standard normal points and weights that serve logits of that spread.

    The rule's error falls exponentially with its step. A normal density alone would allow one of 0.9.
    """
    rung = np.ceil(2 * np.log2(np.hypot(1, 0.9 * sd / WIDEST_STEP)))
    for each in np.unique(rung):
        step = 0.9 * 2 ** (-each / 2)
        points = step * np.arange(-np.ceil(REACH / step), np.ceil(REACH / step) + 1)
        weights = np.exp(-(points**2) / 2)
        yield np.flatnonzero(rung == each), list(zip(points, weights / weights.sum(), strict=True))


def normal_cdf2(first: np.ndarray, second: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The standard bivariate normal distribution function, by Owen's T. The correlation is inside (-1, 1)."""
    h, k = (np.where(np.abs(x) < 1e-12, 1e-12, x) for x in (first, second))
    root = np.sqrt(1 - correlation**2)
    wedges = owens_t(h, (k / h - correlation) / root) + owens_t(k, (h / k - correlation) / root)
    return (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - wedges


def expit_covariance(means: np.ndarray, variances: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """`Cov(expit(X), expit(Y))` for a normal pair, to 1e-5. `means` and `variances` have X and Y first.

    With expit as a mixture of normal distribution functions, each pair of terms is a normal orthant.
    """
    result = np.zeros(covariance.shape)
    for (weight, sd), (other_weight, other_sd) in itertools.product(LOGISTIC_MIXTURE, repeat=2):
        first, second = np.sqrt(variances[0] + sd**2), np.sqrt(variances[1] + other_sd**2)
        h, k = means[0] / first, means[1] / second
        orthant = normal_cdf2(h, k, np.clip(covariance / (first * second), -1 + 1e-14, 1 - 1e-14))
        result += weight * other_weight * (orthant - ndtr(h) * ndtr(k))
    return result


def _hermite(mean: np.ndarray, variance: np.ndarray, size: int) -> np.ndarray:
    sd, (points, weights) = np.sqrt(variance), _hermite_rule(size)
    return np.asarray(sum(w * expit(mean + sd * x) for x, w in zip(points, weights, strict=True)))


@cache
def _hermite_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = hermegauss(size)
    return points, weights / weights.sum()
