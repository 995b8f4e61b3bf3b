"""Absorbing levels: a hazard of reaching each, beside a model of the living's levels.

The hazard depends on the last level seen, and on nothing else that the living's model has. So the two
likelihoods multiply, and meet only where a cohort is walked forward. Its sites have `PREFIX` before them.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lfpt._util.messages import listing
from lfpt.data.panel import Panel
from lfpt.models.distributions import Prior
from lfpt.models.families.binary import Binary
from lfpt.models.families.sequential import Sequential
from lfpt.models.parts import Part, Quantity

PREFIX = "hazard_"
# Of the logit of being absorbed in an interval of the mean length.
LEVEL_PRIOR = Prior("Normal", (-2.0, 3.0))
# The dimensions whose sizes are the hazard's own.
OWN_DIMENSIONS = ("coefficient", "curve", "function")
NO_CURVES = (
    "This needs subjects' curves, and the fit has none: every level but one is absorbing, so the model is a "
    "hazard alone. See curves(), contrast() and effects()."
)


@dataclass(frozen=True)
class OneLevel(Binary):
    """The family of the living, if they have one level."""

    n_levels: int = 1
    has_errors = False

    @property
    def n_processes(self) -> int:
        return 1

    def summary(self, panel: Panel) -> str:
        return "a hazard alone"

    def methods(self, panel: Panel) -> str:
        return ""


@dataclass(frozen=True)
class Exits(Sequential):
    """The family of the hazard: a stage for each absorbing level, among those whom no earlier one took."""

    has_errors = False

    @property
    def n_runs(self) -> int:
        return 1

    def positive_logit(self, panel: Panel) -> str:
        return "being absorbed"


@dataclass(frozen=True)
class Absorbing(Part):
    """Its methods take the whole panel."""

    def summary(self, panel: Panel) -> str:
        return f"a hazard of {listing([panel.levels[place] for place in panel.absorbing])}"

    def methods(self, panel: Panel) -> str:
        causes = ["a baseline curve", "the logarithm of the interval's length"]
        causes += ["the covariates"] * bool(panel.design) + ["the clusters"] * bool(panel.clusters)
        causes += ["the last level seen"] * (len(panel._transient) > 1)
        return (
            f"Nobody leaves {listing([panel.levels[place] for place in panel.absorbing])}. In each interval "
            f"those at risk had a hazard of reaching it, whose logit had {', '.join(causes[:-1])} and "
            f"{causes[-1]}. Subjects were at risk from their first response to their last. Shares are those "
            "of a cohort that was followed through the levels and the hazards together."
        )

    def beside(self, quantities: Mapping[str, Quantity], panel: Panel) -> dict[str, Quantity]:
        """The hazard's quantities, for their place among the living's. Several stages lead with `exit`."""
        exits = np.array([str(panel.levels[place]) for place in panel.absorbing], object)
        lead, names = {"exit": exits} if len(exits) > 1 else {}, {x: PREFIX + x for x in OWN_DIMENSIONS}
        return {
            PREFIX + name: Quantity(
                (*lead, *(names.get(dim, dim) for dim in each.dims)),
                lead | {names.get(dim, dim): x for dim, x in each.labels.items()},
                each.monitored,
                is_by_process=False,
            )
            for name, each in quantities.items()
        }
