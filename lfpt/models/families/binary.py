"""A yes/no response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from lfpt._util.quadrature import yes_and_no
from lfpt.data.panel import Panel
from lfpt.models.families.base import Family


@dataclass(frozen=True)
class Binary(Family):
    """One stage, which asks "is it the second level?"."""

    n_levels: int = 2

    def outcomes(self, level: Any) -> tuple[Any, Any]:
        return (level >= 0)[None], (level == 1)[None]

    def distribution(self, logits: Array) -> dist.Distribution:
        return dist.Bernoulli(logits=logits[0])

    def level_probabilities(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.stack(yes_and_no(mean[0], variance[0])[::-1], axis=-1)

    def positive_logit(self, panel: Panel) -> str:
        return str(panel.levels[1])

    def summary(self, panel: Panel) -> str:
        return f"binary: the logit is that of {panel.levels[1]!r}"

    def methods(self, panel: Panel) -> str:
        return f"The logit is that of {panel.levels[1]}."
