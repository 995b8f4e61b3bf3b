"""The effects of covariates, constant or smooth in time."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from lfpt.data.design import Design
from lfpt.data.panel import Panel
from lfpt.models.distributions import Prior
from lfpt.models.parts import Quantity
from lfpt.models.terms.base import Function, Term
from lfpt.models.terms.bases import Flat


class Covariates(Term):
    """The columns of `Panel.x`: all with a constant effect, and then those whose effect departs from it."""

    def functions(self, panel: Panel) -> list[Function]:
        columns, smooth = _design(panel).columns, self.shape.on(panel)
        constant = [Function(column, Flat()) for column in range(len(columns.names))]
        # The levels of a factor share a `curve_sd`.
        names = zip(columns.varying_terms, (columns.names[k] for k in columns.varying), strict=True)
        return constant + [Function(k, smooth, *pair) for k, pair in enumerate(names, len(constant))]

    def values(self, panel: Panel, x: np.ndarray, stage: np.ndarray) -> np.ndarray:
        columns = _design(panel).columns
        return x[..., : len(columns.names) + len(columns.varying)]

    def priors(self, panel: Panel) -> dict[str, Prior]:
        return {"effect": Prior("Normal", (0.0, 5.0))}

    def prior_sd(self, priors: Mapping[str, Prior]) -> float:
        return priors["effect"].parameters[1]

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        names, varying = np.array(_design(panel).columns.names, object), _design(panel).columns.varying
        found = {"beta": Quantity(("covariate",), {"covariate": names})}
        effect = Quantity(("varying", "time"), {"varying": names[varying]})
        return found | {"effect": effect} if len(varying) else found

    def report(self, panel: Panel, curves: np.ndarray) -> dict[str, np.ndarray]:
        """In the user's units."""
        columns = _design(panel).columns
        constant, departures = np.split(curves, [len(columns.names)])
        found = {"beta": np.tensordot(columns.to_constant, constant[:, 0], 1)}
        if len(columns.varying):
            found["effect"] = found["beta"][columns.varying, None] + np.tensordot(
                columns.to_varying, departures, 1
            )
        return found

    def methods(self, panel: Panel) -> str:
        constant, varying = _design(panel).covariates, _design(panel).varying
        return (
            f"The terms {constant} had constant effects on the logit. " * bool(constant)
            + f"The terms {varying} had effects that were curves in time, shrunk towards constants. "
            * bool(varying)
            + "Population curves were averaged over the subjects' covariates."
        )


def _design(panel: Panel) -> Design:
    return cast(Design, panel.design)
