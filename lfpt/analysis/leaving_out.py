"""Leaving a unit out of a posterior by Pareto-smoothed importance sampling (Vehtari et al., 2024)."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from lfpt._util.convergence import relative_efficiency
from lfpt._util.messages import DataError
from lfpt.analysis.diagnostics import FEWEST_DRAWS

# The tail is a fifth of the draws at most, and its fit needs five.
FEWEST_TO_SMOOTH = 25
# A log probability above minus this is a certainty, but for rounding.
ROUNDING = 1e-9


def leave_one_out(log_likelihood: Float[np.ndarray, "chain draw unit"]) -> Float[np.ndarray, "unit 2"]:
    """Each unit's log probability were it left out, and its Pareto k.

    Where the draws are too few or too often repeated to show a tail, the weights are plain and k is infinite.
    """
    if not np.isfinite(log_likelihood).all():
        raise DataError(
            "Some draws give the responses a log probability that is not finite, so none can be left out by "
            "weighting. Narrow the priors and refit, or use lfpt.cross_validate."
        )
    units = np.moveaxis(log_likelihood, -1, 0)
    return np.array([*map(_left_out, units, _efficiencies(log_likelihood))]).reshape(-1, 2)


def _left_out(by_chain: Float[np.ndarray, "chain draw"], efficiency: float) -> tuple[float, float]:
    from lfpt._util.arviz_versions import smoothed_weights

    values = by_chain.ravel()
    if len(values) >= FEWEST_TO_SMOOTH:
        if values.min() > -ROUNDING:  # No draw doubts it, so the weights are equal and the estimate is exact.
            return values.mean(), 0.0
        weights, shape = smoothed_weights(values, efficiency)
        if np.isfinite(shape) and np.isfinite(weights).all():
            return logsumexp(weights + values), shape
    return np.log(len(values)) - logsumexp(-values), np.inf


def _efficiencies(log_likelihood: Float[np.ndarray, "chain draw unit"]) -> Float[np.ndarray, " unit"]:
    """Of each unit's own likelihood. The lower it is, the more draws count as the tail."""
    if log_likelihood.shape[1] < FEWEST_DRAWS or not log_likelihood.size:
        return np.ones(log_likelihood.shape[2])
    found = relative_efficiency(np.exp(log_likelihood - log_likelihood.max(axis=(0, 1))))
    return np.where((found > 0) & (found < np.inf), found, 1.0)
