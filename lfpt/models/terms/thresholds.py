"""How stages that share a curve differ."""

import numpy as np

from lfpt.data.panel import Panel
from lfpt.models.parts import Quantity
from lfpt.models.terms.base import Function, Term
from lfpt.models.terms.bases import Flat


class Thresholds(Term):
    """A level and a smooth curve for each stage but the first, whose threshold is zero."""

    def functions(self, panel: Panel) -> list[Function]:
        smooth, stages = self.shape.on(panel), enumerate(panel.levels[1:-1])
        return [
            f for k, name in stages for f in (Function(k, Flat()), Function(k, smooth, f"threshold {name}"))
        ]

    def values(self, panel: Panel, x: np.ndarray, stage: np.ndarray) -> np.ndarray:
        return 1.0 * (stage[..., None] == np.arange(1, len(panel.levels) - 1))

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        return {"threshold": Quantity(("stage", "time"), monitored=slice(1, None))}

    def report(self, panel: Panel, curves: np.ndarray) -> dict[str, np.ndarray]:
        return {"threshold": np.concatenate([np.zeros_like(curves[:1]), curves])}

    def methods(self, panel: Panel) -> str:
        return "The stages shared each subject's curve, and differed by thresholds that were curves in time."
