"""One item's logit given the other items' answers at the same prompt, by expectation propagation.

The logits are normal: each has a part of its own, and loadings on standard normal factors. An answer says
that its logit, with a logistic error, fell between two thresholds. A normal term stands in for each in turn.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from lfpt._util.quadrature import LOGISTIC_MIXTURE

# Stands for the logit of a stage below the lowest level, and minus it for one above the highest.
FAR = 1e4
LEAST_CHANCE = 1e-290

Cells = Float[np.ndarray, "sample row"]


class Answer(NamedTuple):
    """An item's logits at the stages below and above each row's level, and their variance of its own."""

    below: Cells
    above: Cells
    variance: Cells
    is_given: Bool[np.ndarray, " row"]
    # Whether the draws are given the answer already.
    is_fitted: Bool[np.ndarray, " row"]

    @classmethod
    def of(
        cls, logits: Float[np.ndarray, "stage sample row"], variance: Cells, level: np.ndarray, is_fitted: Any
    ) -> "Answer":
        """From the logits of being above each level. A `level` of -1 is no answer."""
        ends = np.pad(logits, ((1, 1), (0, 0), (0, 0)), constant_values=((FAR, -FAR), (0, 0), (0, 0)))
        below, above = (ends[level.clip(0) + k, :, np.arange(len(level))].T for k in (0, 1))
        return cls(below, above, variance, level >= 0, is_fitted & (level >= 0))


class Factors:
    """Their normal law for each sample and row, given the answers that are in `answers` by item."""

    def __init__(
        self, loadings: Float[np.ndarray, "sample item factor"], answers: Mapping[int, Answer], n_rows: int
    ) -> None:
        (n_samples, _, size), self._loadings, self._answers = loadings.shape, loadings, answers
        self._mean = np.zeros((n_samples, n_rows, size))
        self._covariance = np.tile(np.eye(size), (n_samples, n_rows, 1, 1))
        self._precision, self._pull = np.zeros((2, loadings.shape[1], n_samples, n_rows))
        for item, answer in answers.items():
            self._match(item, answer.is_fitted)
        # That of the answers that were not fitted, given those that were.
        self.log_probability = np.zeros((n_samples, n_rows))
        for item, answer in answers.items():
            self.log_probability += self._match(item, answer.is_given & ~answer.is_fitted)
        for item, answer in answers.items() if len(answers) > 1 else ():
            self._match(item, answer.is_given)

    def moments(self, item: int) -> tuple[Cells, Cells]:
        """The mean and the variance of what they add to an item's logit."""
        return self._along(item)[1:]

    def passing_variance(self, item: int, passing: Float[np.ndarray, "sample item factor"]) -> Cells:
        """That variance, were all known but the factors that have these loadings."""
        precision = np.tile(np.eye(passing.shape[-1]), (*self.log_probability.shape, 1, 1))
        for other, answer in self._answers.items():
            weight, own = self._precision[other], passing[:, None, other]
            weight = weight / np.maximum(1 - weight * answer.variance, 1e-6)
            precision += weight[..., None, None] * (own[..., None] * own[..., None, :])
        own = passing[:, None, item]
        return np.vecdot(own, np.linalg.solve(precision, own[..., None])[..., 0])

    def _along(self, item: int) -> tuple[np.ndarray, Cells, Cells]:
        own, shape = self._loadings[:, item, :, None], self._mean.shape
        across = (self._covariance.reshape(len(own), -1, shape[-1]) @ own).reshape(shape)
        return across, (self._mean @ own)[..., 0], (across @ own)[..., 0]

    def _match(self, item: int, rows: Bool[np.ndarray, " row"]) -> Cells | float:
        """Replace the item's terms in these rows. Gives its answers' log probability under the others."""
        if not rows.any():
            return 0.0
        (across, mean, variance), precision, pull = self._along(item), self._precision[item], self._pull[item]
        widening = 1 / (1 - precision * variance)
        outer_mean, outer_variance = (mean - pull * variance) * widening, variance * widening
        log_chance, slope, bend = _tilted(self._answers[item], outer_mean, outer_variance)
        wanted = bend / np.maximum(1 - outer_variance * bend, 1e-12)
        tighter = rows * (wanted - precision)
        harder = rows * (slope + wanted * (outer_mean + outer_variance * slope) - pull)
        shrinking = 1 / (1 + tighter * variance)
        self._mean += ((harder - tighter * mean) * shrinking)[..., None] * across
        self._covariance -= ((tighter * shrinking)[..., None] * across)[..., None] * across[..., None, :]
        precision += tighter
        pull += harder
        return rows * log_chance


def _tilted(answer: Answer, mean: Cells, variance: Cells) -> tuple[Cells, Cells, Cells]:
    """The answer's log probability if a normal is added to its logits; its slope and its bend in the mean."""
    high, low = answer.below + mean, answer.above + mean
    sign = np.where(high + low > 0, -1.0, 1.0)  # Chances keep their digits in the lower tail.
    chance, first, second = np.zeros((3, *mean.shape))
    for weight, sd in LOGISTIC_MIXTURE:
        scale = (variance + answer.variance + sd**2) ** -0.5
        a, b = high * scale, low * scale
        at_a, at_b = (np.exp(-np.minimum(x * x, 1400) / 2) for x in (a, b))
        chance += weight * sign * (ndtr(sign * a) - ndtr(sign * b))
        first += weight * scale * (at_a - at_b)
        second += weight * scale**2 * (a * at_a - b * at_b)
    chance = np.maximum(chance, LEAST_CHANCE)
    slope, curvature = (x / (np.sqrt(2 * np.pi) * chance) for x in (first, second))
    return np.log(chance), slope, np.maximum(slope**2 + curvature, 0)
