"""An ordered response as a sequence of stages, each with curves of its own: the continuation-ratio model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import log_sigmoid
from jaxtyping import Array

from lfpt._util.quadrature import yes_and_no
from lfpt.data.panel import Panel
from lfpt.models.families.base import Family

# With fewer responses than this for the median subject, separate stages are thought too thin.
THIN_RESPONSES = 10


@dataclass(frozen=True)
class Sequential(Family):
    """Stage j asks "is it level j?" of the responses at level j or above: `P(j) = p_j prod_k<j (1 - p_k)`."""

    savings: ClassVar[tuple[str, ...]] = ('stages="shared"',)

    def outcomes(self, level: Any) -> tuple[Any, Any]:
        stage = np.arange(self.n_stages)[:, None]
        return level >= stage, level == stage

    def distribution(self, logits: Array) -> dist.Distribution:
        reached = jnp.pad(jnp.cumsum(log_sigmoid(-logits), axis=0), ((1, 0), (0, 0)))
        return dist.Categorical(logits=(reached + jnp.pad(log_sigmoid(logits), ((0, 1), (0, 0)))).T)

    def level_probabilities(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        variance = np.broadcast_to(variance, (len(mean), *variance.shape[1:]))
        return in_sequence(map(yes_and_no, mean, variance))

    def positive_logit(self, panel: Panel) -> str:
        return "stopping at the lower level"

    def summary(self, panel: Panel) -> str:
        return f"ordinal, {self.n_stages} stages: a positive logit means stopping at the stage's level"

    def methods(self, panel: Panel) -> str:
        return (
            f"The {self.n_levels} levels were split into independent continuation-ratio stages, "
            "in which a positive logit means stopping at the stage's level."
        )

    def cautions(self, panel: Panel) -> list[str]:
        if (answers := np.median(np.unique(panel.subject, return_counts=True)[1])) >= THIN_RESPONSES:
            return []
        return [
            f"The data look thin for separate stages: the median subject gave {answers:g} responses. "
            'stages="linked" or stages="shared" lets the stages inform each other, and usually predicts '
            "better here."
        ]


def in_sequence(stages: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The levels' probabilities, on a last axis, from each stage's chances of stopping and of going on."""
    reached, levels = np.ones(()), []
    for stops, goes_on in stages:
        levels.append(reached * stops)
        reached = reached * goes_on
    return np.stack([*levels, reached], axis=-1)
