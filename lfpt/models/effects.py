"""A model's terms as arrays, for the model function and the sweeps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lfpt._util.linalg import solve_lower
from lfpt.models.specification import Specification
from lfpt.models.terms.learned import LearnedCurves, Spreads

Coefficients = Float[Array, " coefficient"]


class Effects(NamedTuple):
    """`Terms` as arrays. A row's offset is the sum of `x[row, column] basis[point] coefficient`."""

    x: Float[Array, "row column"]
    subject_means: Float[Array, "subject column"]
    basis: Float[Array, "time coefficient"]
    column: Int[Array, " coefficient"]
    # One where the coefficient belongs to the curve. Learned curves are not among these.
    in_curve: Float[Array, "coefficient curve"]
    # The prior standard deviations of the coefficients that belong to no curve, and zero for the others.
    fixed_sd: Coefficients
    outputs: dict[str, Float[Array, "... coefficient"]]
    learned: LearnedCurves | None

    @property
    def independent(self) -> tuple[Any, "Effects"]:
        """The positions of the coefficients that are independent a priori, and their effects alone."""
        if self.learned is None:
            return ..., self
        at = self.learned.others
        parts = {name: getattr(self, name)[at] for name in ("column", "in_curve", "fixed_sd")}
        return at, self._replace(basis=self.basis[:, at], **parts, learned=None)

    def prior_sd(self, values: dict[str, Array]) -> Coefficients:
        """Each independent coefficient's prior standard deviation, given any `curve_sd`."""
        return self.fixed_sd + self.in_curve @ values["curve_sd"] if self.in_curve.size else self.fixed_sd

    def coloured(
        self, white: Coefficients, values: dict[str, Array], spreads: Spreads | None
    ) -> Coefficients:
        """Coefficients with their prior, from standard normals."""
        found = self.prior_sd(values) * white
        if self.learned is None or spreads is None:
            return found
        at = self.learned.places
        return found.at[at].set(jnp.matvec(self.learned.roots(spreads), white[at]))

    def whitened(
        self, found: Coefficients, values: dict[str, Array], spreads: Spreads | None
    ) -> Coefficients:
        """The way back."""
        white = found / self.prior_sd(values)
        if self.learned is None or spreads is None:
            return white
        at = self.learned.places
        return white.at[at].set(solve_lower(self.learned.roots(spreads), found[at]))

    def functions(self, coefficients: Coefficients) -> Float[Array, "time column"]:
        """Each column's effect over time."""
        return (self.basis * coefficients) @ jax.nn.one_hot(self.column, self.x.shape[1])


def effects_of(
    spec: Specification, order: np.ndarray, stage: np.ndarray, row: np.ndarray, seen: np.ndarray
) -> Effects:
    """For the grid in this order, and for rows that are these observations at these stages."""
    panel, terms = spec.panel, spec.terms
    x, basis = terms.values(panel.x[row], stage), terms.basis(panel.grid)
    sums = np.stack(
        [np.bincount(panel.subject[row], seen * each, len(panel.subjects)) for each in (1, *x.T)], 1
    )
    arrays: tuple[Any, ...] = (
        x,
        sums[:, 1:] / np.maximum(sums[:, :1], 1),
        terms.basis(panel.grid[order]),
        terms.column,
        1.0 * (terms.curve[:, None] == np.arange(0 if terms.learned else len(terms.curves))),
        terms.fixed_sd(spec.priors),
        terms.report(basis * (terms.column == np.arange(terms.n_columns)[:, None, None])),
        terms.learned_curves(panel.grid[order]),
    )
    return Effects(*arrays)
