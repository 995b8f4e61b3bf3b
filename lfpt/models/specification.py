"""A model with its data and priors: what `ModelData` is built from, and what a fit remembers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from lfpt.data.panel import Panel
from lfpt.models import link
from lfpt.models.distributions import LEVEL_PRIOR, Prior
from lfpt.models.families.base import Family
from lfpt.models.kernels import Kernel
from lfpt.models.model import Model
from lfpt.models.parts import Quantity
from lfpt.models.priors import checked_priors
from lfpt.models.terms.layout import Terms

CURVES = {
    "mu": Quantity(("time",)),
    "variance": Quantity(("time",)),
    "Z": Quantity(("subject", "time"), monitored=None),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """The data, the model and its priors."""

    panel: Panel
    model: Model
    # Every prior, defaults included, and the names of those that the user set.
    priors: dict[str, Prior]
    chosen: tuple[str, ...]
    # What the same call gave when the paper's model was the default, if that differs. Runs that were begun
    # then go on with it.
    former: "Specification | None" = None
    # Whether this is such a one, or is from a file of that time.
    is_former: bool = False

    @property
    def family(self) -> Family:
        """The model's."""
        return self.model.family

    @property
    def kernel(self) -> Kernel:
        """The covariance's."""
        return self.model.covariance.kernel

    @cached_property
    def terms(self) -> Terms:
        """The layout of the model's terms on these data."""
        return Terms(self.panel, self.model.terms)

    @cached_property
    def hyperparameters(self) -> tuple[str, ...]:
        """Every scalar parameter of one process."""
        return tuple(name for name in self.priors if name not in self.terms.priors)

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """The sites that a fit keeps."""
        scalars = dict.fromkeys(self.hyperparameters, Quantity())
        found = scalars | CURVES | self.model.mean.quantities(self.panel) | self.terms.quantities
        found |= self.model.stayers.quantities(self.panel) if self.model.stayers else {}
        return found | link.quantities(self.covariance_parameters, CURVES) if self.family.has_link else found

    @property
    def covariance_parameters(self) -> tuple[str, ...]:
        """The hyperparameters of the prior of `Sigma`."""
        return tuple(name for name in self.priors if name in ("sigma2", "nu", *self.kernel._parameters))

    @cached_property
    def process_labels(self) -> dict[str, pd.Index]:
        """The labels of a parameter's axis over the processes. One process needs none."""
        return self.stage_labels if self.family.n_processes > 1 else {}

    @property
    def stage_labels(self) -> dict[str, pd.Index]:
        """Likewise, for a logit's axis over the stages."""
        return {"stage": pd.Index(self.panel.levels[:-1])} if self.family.n_stages > 1 else {}


def specify(panel: Panel, model: Model, priors: Any = None) -> Specification:
    """Complete the user's priors with the model's defaults."""
    defaults = {
        "mu0": LEVEL_PRIOR,
        **model.covariance.priors(panel),
        "noise": Prior("InverseGamma", (5.0, 0.001)),
    }
    defaults |= link.priors(defaults["sigma2"]) if model.family.has_link else {}
    defaults |= model.mean.priors(panel) | Terms(panel, model.terms).priors
    given = checked_priors(priors, {name: defaults[name] for name in model.covariance.kernel._parameters})
    chosen = {name: prior for name, prior in given.items() if name in defaults}
    return Specification(panel=panel, model=model, priors=defaults | chosen, chosen=tuple(chosen))
