"""All of a model's terms on one panel, with their columns and their coefficients end to end."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from jaxtyping import Float, Int

from lfpt.data.panel import Panel
from lfpt.models.distributions import Prior
from lfpt.models.parts import Quantity
from lfpt.models.terms.base import Function, Term
from lfpt.models.terms.learned import LearnedCurves
from lfpt.models.terms.scales import EVENTS, Scales


class Terms:
    """The layout of the coefficients.

    Attributes:
        columns: Each term's, in order.
        functions: Those of all the terms, with columns counted from the first term's.
        curves: The names of the entries of `curve_sd`.
        learned: The positions in `functions` of those whose scales are learned. All curves' are, or none.
        owner, column, curve: Each coefficient's position in `functions`, its column, and its curve or -1.
    """

    def __init__(self, panel: Panel, terms: tuple[Term, ...]) -> None:
        self.panel, self.n_columns = panel, 0
        self.columns, self.functions = dict[Term, range](), list[Function]()
        for term in terms:
            own = [each._replace(column=self.n_columns + each.column) for each in term.functions(panel)]
            self.columns[term] = range(self.n_columns, 1 + max(each.column for each in own))
            self.functions, self.n_columns = self.functions + own, self.columns[term].stop
        sizes = [each.basis.at(panel.grid[:1]).size for each in self.functions]
        self.owner = np.repeat(np.arange(len(sizes)), np.array(sizes, int))
        self.curves = list(dict.fromkeys(each.curve for each in self.functions if each.curve))
        places = [(f.column, self.curves.index(f.curve) if f.curve else -1) for f in self.functions]
        self.column, self.curve = np.array(places, int).reshape(-1, 2)[self.owner].T
        self.learned = [place for place, each in enumerate(self.functions) if each.basis.is_learned]
        self.trend_columns = [k for term, own in self.columns.items() if term.is_trend for k in own]

    @property
    def priors(self) -> dict[str, Prior]:
        """The default priors of the coefficients and of `curve_sd`."""
        found = {name: x for term in self.columns for name, x in term.priors(self.panel).items()}
        return found | {"curve_sd": Prior("Exponential", (0.5,))} if self.curves else found

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The sites that the terms add to a fit."""
        found = {name: x for term in self.columns for name, x in term.quantities(self.panel).items()}
        if self.trend_columns:
            found["mu0_curve"] = Quantity(("time",))
        if self.curves:
            found["curve_sd"] = Quantity(("curve",), {"curve": np.array(self.curves, object)})
        if self.learned:
            names = [self.functions[k].label or self.functions[k].curve for k in self.learned]
            labels = {"function": np.array(names, object), "scale": np.array(self._scales.names, object)}
            found["scale_sd"] = Quantity(("function", "scale"), labels)
            found["event_sd"] = Quantity(
                ("function", "event", "time"), {"event": np.array(EVENTS, object)}, None
            )
        return found | {"coefficients": Quantity(("coefficient",), monitored=None)} if self.columns else found

    def values(
        self, x: Float[np.ndarray, "row design"], stage: Int[np.ndarray, " row"]
    ) -> Float[np.ndarray, "row column"]:
        """Each row's value in each column."""
        parts = [(term.values(self.panel, x, stage), len(own)) for term, own in self.columns.items()]
        return np.hstack([np.broadcast_to(values, (len(x), size)) for values, size in parts])

    def basis(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time coefficient"]:
        """Each coefficient's function."""
        return np.hstack([each.basis.at(times) for each in self.functions])

    def fixed_sd(self, priors: Mapping[str, Prior]) -> Float[np.ndarray, " coefficient"]:
        """The prior standard deviation of each coefficient that has no curve, and zero for the others."""
        by_column = [term.prior_sd(priors) for term, own in self.columns.items() for _ in own]
        return np.array(by_column)[self.column] * (self.curve < 0)

    def learned_curves(self, times: Float[np.ndarray, " time"]) -> LearnedCurves | None:
        """Their prior, for the grid in this order."""
        if not self.learned:
            return None
        functions, scales = [self.functions[place] for place in self.learned], self._scales
        in_curve = np.array([[each.curve == name for each in functions] for name in self.curves], float)
        arrays: tuple[Any, ...] = (
            *(scales.kernels, scales.events, scales.at(times)),
            np.array([each.column for each in functions]),
            np.stack([np.flatnonzero(self.owner == place) for place in self.learned]),
            np.flatnonzero(~np.isin(self.owner, self.learned)),
            np.array([each.column in self.trend_columns for each in functions], float),
            in_curve / in_curve.sum(axis=1, keepdims=True),
        )
        return LearnedCurves(*arrays)

    def spreads(self, place: int, draws: Callable[[str], np.ndarray]) -> dict[str, np.ndarray]:
        """What one function's prior depends on, from a fit's draws by process and sample."""
        if place in self.learned:
            scale_sd, event_sd = (draws(x)[:, :, self.learned.index(place)] for x in ("scale_sd", "event_sd"))
            return {"scale_sd": scale_sd, "event_sd": event_sd.reshape(*event_sd.shape[:2], -1)}
        name = self.functions[place].curve
        return {"curve_sd": draws("curve_sd")[..., self.curves.index(name)]} if name else {}

    @property
    def periods(self) -> list[float]:
        """Those of any learned curves' cycles, which are their last scales, after `alone`."""
        return [each.period for each in self._scales.cycles] if self.learned else []

    @property
    def _scales(self) -> Scales:
        return cast(Scales, self.functions[self.learned[0]].basis)

    def report(self, curves: Float[np.ndarray, "column time *draw"]) -> dict[str, np.ndarray]:
        """What the terms report of their columns' curves. `mu0_curve` is still without `mu0`."""
        found = {"mu0_curve": curves[self.trend_columns].sum(axis=0)} if self.trend_columns else {}
        for term, own in self.columns.items():
            found |= term.report(self.panel, curves[own])
        return found
