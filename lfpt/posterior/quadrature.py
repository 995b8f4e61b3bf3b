"""Probabilities of levels, averaged over one normal logit or a pair of them."""

import itertools

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, ndtr, owens_t

from lfpt.data.stages import stopping_logits

# Gauss-Hermite rules: the largest variance that each serves, and its number of points.
HERMITE_RULES = ((0.01, 3), (1.0, 16))
LOGISTIC_POINTS = np.linspace(-20, 20, 51)
# Weights and standard deviations of the normal mixture whose distribution function is within 5e-6 of expit.
LOGISTIC_MIXTURE = (
    (0.10650142, 0.97739043),
    (0.45836334, 1.43108198),
    (0.37418561, 2.10470441),
    (0.06094963, 3.11464351),
)


def expected_expit(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """`E expit(X)` for `X ~ N(mean, variance)`, to 1e-6 at any variance.

    Against a wide normal, expit is a step that Gauss-Hermite points miss. The expectation is also
    `P(X > L) = E Phi((mean - L) / sd)` for a logistic `L`, whose integrand is then smooth.
    """
    mean, variance = np.broadcast_arrays(mean, variance)
    result, pending = np.empty(mean.shape), np.ones(mean.shape, bool)
    for largest, size in HERMITE_RULES:
        here = pending & (variance <= largest)
        centre, sd, (points, weights) = mean[here], np.sqrt(variance[here]), hermegauss(size)
        result[here] = sum(
            w * expit(centre + sd * x) for x, w in zip(points, weights / weights.sum(), strict=True)
        )
        pending &= ~here
    centre, sd, weights = mean[pending], np.sqrt(variance[pending]), np.cosh(LOGISTIC_POINTS / 2) ** -2
    terms = zip(LOGISTIC_POINTS, weights / weights.sum(), strict=True)
    result[pending] = sum(w * ndtr((centre - x) / sd) for x, w in terms)
    return np.minimum(result, 1.0)


def level_probabilities(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each level's probability, on a new last axis, from the stages' normal logits, on the first axis.

    Stages are independent, so the expectation of `p_j prod_{k<j} (1 - p_k)` is a product of expectations.
    The smaller of `p` and `1 - p` is the one integrated, which keeps its relative precision.
    """
    stopping = stopping_logits(mean)
    reached, levels = np.ones(mean.shape[1:]), []
    for centre, spread in zip(stopping, variance, strict=True):
        smaller = expected_expit(-np.abs(centre), spread)
        levels.append(reached * np.where(centre < 0, smaller, 1 - smaller))
        reached = reached * np.where(centre < 0, 1 - smaller, smaller)
    return np.stack([*levels, reached], axis=-1)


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
