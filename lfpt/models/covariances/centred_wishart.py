"""The default covariance: an inverse-Wishart process whose mean is the kernel's, whatever `nu` is.

`sigma2` is then the variance between subjects, and `nu` is free to grow until `Sigma` is the kernel itself.
"""

from typing import Any

import numpy as np

from lfpt.data.panel import Panel
from lfpt.models.covariances.inverse_wishart import InverseWishart
from lfpt.models.distributions import Prior
from lfpt.models.kernels import Constant, Kernel, Matern32, TwoLengths
from lfpt.models.means.base import Values

# A lasting part and a passing one. That has two lengths if the median subject answers at so many times.
WITH_ONE_LENGTH, WITH_TWO_LENGTHS, MANY_TIMES = Constant() + Matern32(), Constant() + TwoLengths(), 16
# The default prior of rho ends at so many windows. It starts at a short gap between visits: a part that
# passes sooner could not be told from the responses' own chance, and would only inflate every logit.
LONGEST = 4.0
# The share of the gaps between a subject's visits that are shorter than a short one.
SHORT_GAPS = 0.25


class CentredWishart(InverseWishart):
    """`Psi = (nu - 2) sigma2 kernel`."""

    is_rough = True
    # A loose `Sigma` would make up for a kernel that starts far off, and the kernel would then creep.
    usual_nu = (20.0, 1000.0)

    @classmethod
    def usual_kernel(cls, panel: Panel) -> Kernel:
        """A long series can show two lengths, and one length then has a mode at each. A few visits cannot."""
        is_new = np.append(True, (np.diff(panel.subject) != 0) | (np.diff(panel.time) != 0))
        times = np.unique(panel.subject[is_new], return_counts=True)[1]
        return WITH_TWO_LENGTHS if np.median(times) >= MANY_TIMES else WITH_ONE_LENGTH

    def psi_scale(self, hyper: Values) -> Any:
        return hyper["nu"] - 2

    def prior_mean(self, hyper: Values) -> Any:
        return 1.0

    def priors(self, panel: Panel) -> dict[str, Prior]:
        """Those of the variance and of the passing part's share of it have most density at zero."""
        found = super().priors(panel)
        found |= {"sigma2": Prior("Gamma", (0.5, 0.25)), "nu": Prior("LogUniform", (4.0, 1000.0))}
        if self.kernel in (WITH_ONE_LENGTH, WITH_TWO_LENGTHS):
            found["rho"] = Prior("LogUniform", (short_gap(panel), LONGEST * panel.window))
            found["share"] = Prior("Beta", (1.0, 0.5))
        return found


def short_gap(panel: Panel) -> float:
    """That between a subject's times or, where none has two, between the times of all."""
    gaps = np.diff(panel.time)[np.diff(panel.subject) == 0]
    gaps = gaps[gaps > 0] if gaps.any() else np.diff(np.unique(panel.time))
    return float(np.quantile(gaps, SHORT_GAPS, method="lower")) if len(gaps) else panel.window
