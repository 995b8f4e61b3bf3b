"""An ordered response as a sequence of stages that share each subject's curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lfpt._util.quadrature import trapezoid_rules
from lfpt.data.panel import Panel
from lfpt.models.families.sequential import Sequential
from lfpt.models.terms.thresholds import Thresholds


@dataclass(frozen=True)
class SharedSequential(Sequential):
    """One process for all the stages, which differ by thresholds."""

    terms = (Thresholds(),)
    integral_cost = 6
    savings = ()

    @property
    def n_processes(self) -> int:
        return 1

    def probabilities(
        self, mean: np.ndarray, noise: np.ndarray, variance: Any = None, common: Any = None
    ) -> np.ndarray:
        if variance is None:
            return self.level_probabilities(mean, noise)
        sd, errors = (np.broadcast_to(x[0], mean.shape[1:]).ravel() for x in (np.sqrt(variance), noise))
        centre, result = mean.reshape(len(mean), -1), np.zeros((len(sd), self.n_levels))
        for here, rule in trapezoid_rules(sd):
            middle, spread, error = (x[..., here] for x in (centre, sd, errors))
            result[here] = sum(
                w * self.level_probabilities(middle + spread * z, error[None]) for z, w in rule
            )
        return result.reshape(*mean.shape[1:], -1)

    def summary(self, panel: Panel) -> str:
        return super().summary(panel).replace(" stages", " shared stages")

    def methods(self, panel: Panel) -> str:
        return super().methods(panel).replace("independent ", "")

    def cautions(self, panel: Panel) -> list[str]:
        return []
