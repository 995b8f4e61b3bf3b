"""Draws to means and intervals, and those to tidy frames."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from lfpt.data.messages import DataError
from lfpt.models.specification import Specification

ESTIMATES = ["mean", "lower", "upper"]
BANDS = ("pointwise", "simultaneous")
# Keeps the logit of a probability finite.
NEARLY_ZERO = 1e-15


def tail_quantiles(prob: Any) -> tuple[float, float]:
    """The quantiles that end an equal-tailed interval."""
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise DataError(f"prob= must be between 0 and 1, such as 0.95; got {prob!r}.")
    return (1 - float(prob)) / 2, (1 + float(prob)) / 2


def pointwise(draws: np.ndarray, prob: float) -> np.ndarray:
    """The mean and the equal-tailed interval over the first axis, on a new last axis."""
    return np.stack([draws.mean(axis=0), *np.quantile(draws, tail_quantiles(prob), axis=0)], axis=-1)


def simultaneous(draws: np.ndarray, prob: float, are_probabilities: bool) -> np.ndarray:
    """Like `pointwise`, with bands that hold the share `prob` of whole curves. Time is the last axis but one.

    Each pointwise band is stretched about the median by the least factor that does it. Probabilities are
    stretched as logits, which keeps their bands inside (0, 1).
    """
    result = pointwise(draws, prob)
    values = logit(np.clip(draws, NEARLY_ZERO, 1 - NEARLY_ZERO)) if are_probabilities else draws
    lower, upper, median = np.quantile(values, [*tail_quantiles(prob), 0.5], axis=0)
    below, above = (np.maximum(gap, NEARLY_ZERO) for gap in (median - lower, upper - median))
    needed = np.maximum((median - values) / below, (values - median) / above).max(axis=-2, keepdims=True)
    stretch = np.quantile(needed, prob, axis=0, method="higher")
    lower, upper = median - stretch * below, median + stretch * above
    lower, upper = (expit(lower), expit(upper)) if are_probabilities else (lower, upper)
    result[..., 1], result[..., 2] = np.minimum(result[..., 1], lower), np.maximum(result[..., 2], upper)
    return result


def tidy(estimates: np.ndarray, labels: Mapping[str, Any]) -> pd.DataFrame:
    """One row for each combination of labels, which name the axes before the last, in order."""
    rows = pd.MultiIndex.from_product(list(labels.values()), names=list(labels)) if labels else None
    return pd.DataFrame(estimates.reshape(-1, 3), rows, ESTIMATES).reset_index(drop=not labels)


def stage_labels(spec: Specification) -> dict[str, pd.Index]:
    """The labels of a parameter's stage axis. Unless stages are separate it has length 1, and no column."""
    return {"stage": pd.Index(spec.panel.levels[:-1])} if spec.has_stages else {}


def time_weights(times: np.ndarray) -> np.ndarray:
    """Each ascending time's share of their span, by the trapezoid rule."""
    ends = np.pad(times, 1, "edge")
    return (ends[2:] - ends[:-2]) / (2 * np.ptp(ends)) if len(times) > 1 else np.ones(1)
