"""The interface of a term.

A term adds columns to the logit: a row's value in each, times a function of time. Each function is linear in
coefficients that are normal a priori, so the same Gaussian draws serve every term.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lfpt.data.panel import Panel
from lfpt.models.distributions import Prior
from lfpt.models.parts import Part
from lfpt.models.terms.bases import Basis, Smooth
from lfpt.models.terms.scales import Scales

# The prior standard deviation of a threshold's level, and of the trend's rise across the window.
LEVEL_SD = 10.0


class Function(NamedTuple):
    """A part of the function of one of a term's columns. With a `curve`, its height is that `curve_sd`.

    A `label` tells apart the functions of one curve.
    """

    column: int
    basis: Basis
    curve: str = ""
    label: str = ""


@dataclass(frozen=True)
class Term(Part, ABC):
    """A fit saves a term's coefficients, so its functions and their order are part of the file format."""

    # The basis of any function that is free in time.
    shape: type[Smooth | Scales] = field(default=Smooth, kw_only=True)
    # Whether it is a trend of `mu0`: alike for every row, and reported as part of `mu` and `Z`.
    is_trend: ClassVar[bool] = False

    @abstractmethod
    def functions(self, panel: Panel) -> list[Function]:
        """One or more for each column, in the order of the coefficients."""

    def values(
        self, panel: Panel, x: Float[np.ndarray, "*#row design"], stage: Int[np.ndarray, "*#row"]
    ) -> Float[np.ndarray, "*#row column"]:
        """The columns, for rows of `Design.matrix` at stages within a process. By default, one of ones."""
        return np.ones(1)

    def offset(self, x: Float[np.ndarray, "*row design"]) -> Float[np.ndarray, "*row"] | float:
        """What it adds to those rows' logits with no coefficient."""
        return 0.0

    def prior_sd(self, priors: Mapping[str, Prior]) -> float:
        """That of the coefficients which belong to no curve."""
        return LEVEL_SD

    def report(self, panel: Panel, curves: Float[np.ndarray, "column time *draw"]) -> dict[str, np.ndarray]:
        """Its `quantities`, as linear functions of its columns' curves. The axes of the draws stay last."""
        return {}
