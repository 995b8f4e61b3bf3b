"""Draws to means and intervals, and those to tidy frames."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import expit, logit

from lfpt._util.messages import DataError
from lfpt.posterior.predictor import Logits

ESTIMATES = ["mean", "lower", "upper"]
Band = Literal["pointwise", "simultaneous"]
# Keeps the logit of a probability finite.
NEARLY_ZERO = 1e-15
Estimates = Float[np.ndarray, "*row 3"]


def tail_quantiles(prob: Any) -> tuple[float, float]:
    """The quantiles that end an equal-tailed interval."""
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise DataError(f"prob= must be between 0 and 1, such as 0.95; got {prob!r}.")
    return (1 - float(prob)) / 2, (1 + float(prob)) / 2


def pointwise(draws: Float[np.ndarray, "sample *row"], prob: float) -> Estimates:
    """The mean and the equal-tailed interval."""
    return np.stack([draws.mean(axis=0), *np.quantile(draws, tail_quantiles(prob), axis=0)], axis=-1)


def mean_and_interval(logits: Logits, one_subject: Logits, prob: float | None) -> Estimates:
    """By row and level: the mean probability and, given `prob`, the interval of one subject's."""
    mean = logits.probabilities().mean(axis=0)[..., None]
    return mean if prob is None else np.dstack([mean, pointwise(one_subject.probabilities(), prob)[..., 1:]])


def banded(
    draws: Float[np.ndarray, "sample ... time curve"], prob: float, band: str, are_probabilities: bool = False
) -> Estimates:
    """Like `pointwise`, but a simultaneous band holds the share `prob` of whole curves.

    Each pointwise band is stretched about the median by the least factor that does it. Probabilities are
    stretched as logits, which keeps their bands inside (0, 1).
    """
    result = pointwise(draws, prob)
    if band == "pointwise":
        return result
    values = logit(np.clip(draws, NEARLY_ZERO, 1 - NEARLY_ZERO)) if are_probabilities else draws
    needed, median, below, above = needed_stretches(values, values, prob)
    stretch = np.quantile(needed, prob, axis=0, method="higher")
    lower, upper = median - stretch * below, median + stretch * above
    lower, upper = (expit(lower), expit(upper)) if are_probabilities else (lower, upper)
    result[..., 1], result[..., 2] = np.minimum(result[..., 1], lower), np.maximum(result[..., 2], upper)
    return result


def needed_stretches(draws: np.ndarray, curves: np.ndarray, prob: float) -> tuple[np.ndarray, ...]:
    """The factor by which the draws' band must grow to hold each curve; its median; and its two halves."""
    lower, upper, median = np.quantile(draws, [*tail_quantiles(prob), 0.5], axis=0)
    below, above = (np.maximum(gap, NEARLY_ZERO) for gap in (median - lower, upper - median))
    needed = np.maximum((median - curves) / below, (curves - median) / above).max(axis=-2, keepdims=True)
    return needed, median, below, above


def tidy(estimates: Estimates, labels: Mapping[str, Any]) -> pd.DataFrame:
    """One row for each combination of labels, which name the axes before the last, in order."""
    rows = pd.MultiIndex.from_product(list(labels.values()), names=list(labels)) if labels else None
    return pd.DataFrame(estimates.reshape(-1, 3), rows, ESTIMATES).reset_index(drop=not labels)


def time_weights(times: np.ndarray) -> np.ndarray:
    """Each ascending time's share of their span, by the trapezoid rule."""
    ends = np.pad(times, 1, "edge")
    return (ends[2:] - ends[:-2]) / (2 * np.ptp(ends)) if len(times) > 1 else np.ones(1)
