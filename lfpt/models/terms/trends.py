"""Trends of `mu0`, towards which the mean curve is shrunk."""

from lfpt.data.panel import Panel
from lfpt.models.terms.base import Function, Term
from lfpt.models.terms.bases import Line, Smooth
from lfpt.models.terms.scales import Scales


class LinearTrend(Term):
    """A line."""

    is_trend = True

    def functions(self, panel: Panel) -> list[Function]:
        return [Function(0, Line(panel.time.min(), panel.window))]

    def summary(self, panel: Panel) -> str:
        return "linear trend"

    def methods(self, panel: Panel) -> str:
        return f"The mean curve's prior had a {self.summary(panel)}."


class SplineTrend(LinearTrend):
    """A line and a smooth curve."""

    def functions(self, panel: Panel) -> list[Function]:
        return [*super().functions(panel), Function(0, Smooth(panel.grid), "mu0 trend")]

    def summary(self, panel: Panel) -> str:
        return "spline trend"


class LearnedTrend(Term):
    """A curve on several scales. It is all that `mu` has besides `mu0`."""

    is_trend = True

    def functions(self, panel: Panel) -> list[Function]:
        return [Function(0, Scales.on(panel), "mu0 trend")]

    def summary(self, panel: Panel) -> str:
        return f"a mean of its own (scales: {', '.join(Scales.on(panel).names)})"

    def methods(self, panel: Panel) -> str:
        return (
            "Every curve of the population was a sum of Gaussian processes on several scales "
            f"({', '.join(Scales.on(panel).names)}), each with a learned size, and of rare sudden events."
        )
