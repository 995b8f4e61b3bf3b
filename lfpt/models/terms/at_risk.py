"""What a hazard owes to the last level seen, to the start, and to its interval's length."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lfpt.data.panel import Panel
from lfpt.data.parsing.labels import Label
from lfpt.models.distributions import Prior
from lfpt.models.parts import Quantity
from lfpt.models.terms.base import Function, Term
from lfpt.models.terms.bases import Flat

PRIOR_SD = 2.5


@dataclass(frozen=True)
class AtRisk(Term):
    """It reads the last entries of a row, which are those of `Risk.columns`."""

    levels: tuple[Label, ...]

    def functions(self, panel: Panel) -> list[Function]:
        return [Function(column, Flat()) for column in range(len(self.levels) + 1)]

    def values(self, panel: Panel, x: np.ndarray, stage: np.ndarray) -> np.ndarray:
        return x[..., -len(self.levels) - 2 : -1]

    def offset(self, x: np.ndarray) -> np.ndarray:
        return x[..., -1]

    def prior_sd(self, priors: Mapping[str, Prior]) -> float:
        return PRIOR_SD

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        labels = {"last": np.array([*map(str, self.levels)], object)}
        return {"last_level": Quantity(("last",), labels)} if len(self.levels) > 1 else {}

    def report(self, panel: Panel, curves: np.ndarray) -> dict[str, np.ndarray]:
        """About their mean."""
        return {"last_level": curves[:-1, 0] - curves[:-1, 0].mean(axis=0)} if len(self.levels) > 1 else {}
