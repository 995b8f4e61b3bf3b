"""An ordered response as a sequence of stages that have curves of their own, and load on a common one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from lfpt._util.quadrature import LOGISTIC_MIXTURE, trapezoid_rules
from lfpt.data.panel import Panel
from lfpt.models.families.sequential import Sequential, in_sequence


@dataclass(frozen=True)
class LinkedSequential(Sequential):
    """A process for each stage, and the link."""

    has_link = True
    integral_cost = 6

    def probabilities(
        self, mean: np.ndarray, noise: np.ndarray, variance: Any = None, common: Any = None
    ) -> np.ndarray:
        """Given the link the stages are independent, with expit as a mixture of normal distributions."""
        if common is None:
            return super().probabilities(mean, noise, variance)
        parts = np.broadcast_arrays(mean, common, variance + noise)
        centre, slope, own = (x.reshape(len(mean), -1) for x in parts)
        result, (weights, sds) = np.zeros((own.shape[1], self.n_levels)), np.transpose(LOGISTIC_MIXTURE)
        # A stage's own variance smooths its chance, as a smaller slope would.
        for here, rule in trapezoid_rules(np.max(np.abs(slope) / np.sqrt(1 + own / 4), axis=0)):
            spread = np.sqrt(own[:, here, None] + sds**2)
            start, rise = centre[:, here, None] / spread, slope[:, here, None] / spread
            stops = ((w, np.clip(ndtr(start + rise * z) @ weights, 0, 1)) for z, w in rule)
            result[here] = sum(w * in_sequence(zip(each, 1 - each, strict=True)) for w, each in stops)
        return result.reshape(*parts[0].shape[1:], -1)

    def summary(self, panel: Panel) -> str:
        return super().summary(panel).replace(" stages", " linked stages")

    def methods(self, panel: Panel) -> str:
        return super().methods(panel).replace("independent ", "") + (
            " Each stage had curves of its own, plus a learned multiple of a curve that was common to a "
            "subject's stages and had the same prior."
        )

    def cautions(self, panel: Panel) -> list[str]:
        return []
