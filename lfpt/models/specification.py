"""A model with its data and priors: what `ModelData` is built from, and what a fit remembers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from lfpt._util.messages import DataError
from lfpt.data.panel import Panel
from lfpt.models import absorbing, link
from lfpt.models.clusters import ClusterEffects
from lfpt.models.distributions import LEVEL_PRIOR, Prior
from lfpt.models.families.base import Family
from lfpt.models.kernels import Kernel
from lfpt.models.model import Model
from lfpt.models.parts import Quantity
from lfpt.models.priors import checked_priors
from lfpt.models.risk import Risk
from lfpt.models.slopes import REPORTED, Slopes
from lfpt.models.terms.layout import Terms

# The priors of the terms, which a hazard has in common with the living.
TERM_PRIORS = ("effect", "curve_sd")
CURVES = {
    "mu": Quantity(("time",)),
    "variance": Quantity(("time",)),
    "Z": Quantity(("subject", "time"), monitored=None),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """The data, the model and its priors.

    With absorbing levels it has two parts, `living` and `hazard`. Its family and terms are the first's.
    """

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
        return Terms(self.panel._living, self.model.terms)

    @property
    def clusters(self) -> ClusterEffects | None:
        """Any that its own processes have."""
        return None if self.family.has_link else self.model.clusters

    @property
    def slopes(self) -> Slopes | None:
        """Likewise."""
        return None if self.family.has_link else self.model.slopes

    @property
    def has_curves(self) -> bool:
        """Whether subjects have curves. A hazard alone has none."""
        return self.model.covariance.has_curves

    @property
    def living(self) -> Self:
        """The part for the levels that do not absorb. Where none does, that is all."""
        if not self.has_curves:
            raise DataError(absorbing.NO_CURVES)
        return self._living if self.model.absorbing else self

    @cached_property
    def risk(self) -> Risk:
        """The intervals at risk. The model must have absorbing levels."""
        return Risk(self.panel)

    @cached_property
    def hazard(self) -> Self:
        """The part for those."""
        panel, model = self.risk.panel, self.model.hazard(self.panel)
        priors = {"mu0": absorbing.LEVEL_PRIOR} | Terms(panel, model.terms).priors
        priors |= {name: self.priors[name] for name in TERM_PRIORS if name in self.priors}
        return self._part(absorbing.PREFIX, panel=panel, model=model, priors=priors)

    @cached_property
    def _living(self) -> Self:
        return self._part("", panel=self.panel._living, model=replace(self.model, absorbing=None))

    def _part(self, prefix: str, **fields: Any) -> Self:
        """One whose sites have this prefix."""
        return replace(self, **fields)

    @cached_property
    def hyperparameters(self) -> tuple[str, ...]:
        """Every scalar parameter of one process."""
        return tuple(name for name in self.priors if name not in (*TERM_PRIORS, *self.terms.priors))

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """The sites that a fit keeps."""
        model, panel = self.model, self.panel
        if model.absorbing:
            own = self.living.quantities if self.has_curves else {}
            own = own | model.imputation.quantities(panel) if model.imputation else own
            return own | model.absorbing.beside(self.hazard.quantities, panel)
        curves = (CURVES if self.has_curves else {}) | (
            model.clusters.quantities(panel) if model.clusters else {}
        )
        found = dict.fromkeys(self.hyperparameters, Quantity()) | curves | model.mean.quantities(panel)
        found |= self.terms.quantities
        for part in filter(
            None, (model.stayers, self.family.cuts, self.slopes, model.imputation, model.item)
        ):
            found |= part.quantities(panel)
        if not self.family.has_link:
            return found
        for name, each in model.slopes.quantities(panel).items() if model.slopes else ():
            (found if name in REPORTED else curves)[name] = each
        return found | link.quantities(self.covariance_parameters, curves)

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
        return {"stage": pd.Index(self.panel._living.levels[:-1])} if self.family.n_stages > 1 else {}


def specify(panel: Panel, model: Model, priors: Any = None) -> Specification:
    """Complete the user's priors with the model's defaults."""
    living = panel._living
    defaults = {"mu0": LEVEL_PRIOR, **model.covariance.priors(living)} if model.covariance.has_curves else {}
    if model.item:  # Its rows' errors are the joint model's.
        defaults |= model.item.priors(living) if model.covariance.kernel == model.item.kernel else {}
    elif model.family.has_errors:
        defaults["noise"] = Prior("InverseGamma", (5.0, 0.001))
    defaults |= model.persistence.slowed(defaults) if model.persistence else {}
    defaults |= link.priors(defaults["sigma2"]) if model.family.has_link else {}
    defaults |= model.mean.priors(living) | Terms(living, model.terms).priors
    defaults |= Terms(panel, model.hazard(panel).terms).priors if model.absorbing else {}
    given = checked_priors(priors, {name: defaults[name] for name in model.covariance.kernel._parameters})
    chosen = {name: prior for name, prior in given.items() if name in defaults}
    return Specification(panel=panel, model=model, priors=defaults | chosen, chosen=tuple(chosen))
