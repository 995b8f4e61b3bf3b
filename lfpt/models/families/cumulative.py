"""An ordered response as one logit and ordered thresholds: the proportional odds model."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import log_sigmoid
from jaxtyping import Array

from lfpt._util.quadrature import yes_and_no
from lfpt.data.panel import Panel
from lfpt.models.cuts import Cuts
from lfpt.models.families.base import Family


@dataclass(frozen=True)
class Cumulative(Family):
    """Stage k asks "is it above level k?", with the logit `x - threshold_k`.

    A response answers the two stages beside its level, and its probability is their product times
    `1 - exp(-gap)`. So given the thresholds it is two yes/no rows, which could not each have an error.
    """

    has_errors = False
    cuts = Cuts()

    @property
    def n_processes(self) -> int:
        return 1

    def outcomes(self, level: Any) -> tuple[Any, Any]:
        stage = np.arange(self.n_stages)[:, None]
        return (level == stage) | (level == stage + 1), level == stage + 1

    def distribution(self, logits: Array) -> dist.Distribution:
        above, below = (
            jnp.pad(log_sigmoid(sign * logits), (ends, (0, 0))) for sign, ends in ((1, (1, 0)), (-1, (0, 1)))
        )
        between = jnp.pad(jnp.log(-jnp.expm1(jnp.diff(logits, axis=0))), ((1, 1), (0, 0)))
        return dist.Categorical(logits=(above + below + between).T)

    def log_remainder(self, logits: np.ndarray, level: np.ndarray) -> np.ndarray:
        between = np.log(np.maximum(-np.expm1(np.diff(logits, axis=0)), np.finfo(float).tiny))
        inner = np.arange(1, self.n_stages).reshape(-1, *[1] * (logits.ndim - 1))
        return np.sum(between * (level == inner), axis=0)

    def level_probabilities(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Each is a difference of two chances, taken in the tail where those keep their digits."""
        above, below = yes_and_no(mean, variance)
        inner = np.where(above[:-1] < below[1:], -np.diff(above, axis=0), np.diff(below, axis=0))
        return np.stack([below[0], *np.maximum(inner, 0), above[-1]], axis=-1)

    def positive_logit(self, panel: Panel) -> str:
        return "a higher level"

    def summary(self, panel: Panel) -> str:
        return f"ordinal, cumulative over {self.n_levels} levels: a positive logit means a higher level"

    def methods(self, panel: Panel) -> str:
        return (
            f"The {self.n_levels} levels had a cumulative logit (proportional odds) model, in which a "
            "positive logit means a higher level. The gaps between its thresholds could change over time, "
            "by a learned amount."
        )
