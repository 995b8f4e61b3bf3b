"""An ordered response as a sequence of stages that share each subject's curve."""

from dataclasses import dataclass

import numpy as np

from lfpt.data.panel import Panel
from lfpt.models.families.sequential import Sequential
from lfpt.models.terms.thresholds import Thresholds

# The trapezoid rule's reach in standard deviations, and its widest step in the logit.
REACH, WIDEST_STEP = 5.2, 1.0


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
        self, mean: np.ndarray, noise: np.ndarray, variance: np.ndarray | None = None
    ) -> np.ndarray:
        """The shared curve is integrated by the trapezoid rule, whose error falls exponentially."""
        if variance is None:
            return self.level_probabilities(mean, noise)
        sd, errors = (np.broadcast_to(x[0], mean.shape[1:]).ravel() for x in (np.sqrt(variance), noise))
        centre, result = mean.reshape(len(mean), -1), np.zeros((len(sd), self.n_levels))
        # Steps in standard deviations, in a few sizes. A normal density alone would allow 0.9.
        rung = np.ceil(2 * np.log2(np.hypot(1, 0.9 * sd / WIDEST_STEP)))
        for each in np.unique(rung):
            here, step = np.flatnonzero(rung == each), 0.9 * 2 ** (-each / 2)
            points = step * np.arange(-np.ceil(REACH / step), np.ceil(REACH / step) + 1)
            weights = np.exp(-(points**2) / 2)
            middle, spread, error = (x[..., here] for x in (centre, sd, errors))
            pairs = zip(points, weights / weights.sum(), strict=True)
            result[here] = sum(
                w * self.level_probabilities(middle + spread * z, error[None]) for z, w in pairs
            )
        return result.reshape(*mean.shape[1:], -1)

    def summary(self, panel: Panel) -> str:
        return super().summary(panel).replace(" stages", " shared stages")

    def methods(self, panel: Panel) -> str:
        return super().methods(panel).replace("independent ", "")

    def cautions(self, panel: Panel) -> list[str]:
        return []
