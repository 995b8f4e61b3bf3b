"""Rows of the design, rebuilt for other values of the imputed cells. The arithmetic is NumPy's or JAX's.

A *variable* here is one that reads an imputed cell, or a subject's mean that holds some. A column that
reads such variables is its *base* on that row, times a function of each: a quadratic, a table of levels, or
a broken line. After its usual columns a row has its place in the schedule; each variable's value at the
plain fill, its cell, and its mean; and each such column's base. Places count from 1 there, so zeros mean
that all is known.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Recipe(NamedTuple):
    """Arrays alone, so it is a pytree."""

    # The plain fill, and what a unit of a cell is in its covariate's: a number with two values has positions.
    start: Float[np.ndarray, " cell"]
    unit: Float[np.ndarray, " cell"]
    # The cells in each mean, from the first to before the second, and the weight of each in it.
    spans: Int[np.ndarray, "mean 2"]
    weight: Float[np.ndarray, " mean"]
    # What a variable gains for each unit of its mean.
    sign: Float[np.ndarray, " variable"]
    # The functions, by kind and in this order. Each is of its variable less `origin`, over `scale`.
    variable: Int[np.ndarray, " function"]
    origin: Float[np.ndarray, " function"]
    scale: Float[np.ndarray, " function"]
    quadratics: Float[np.ndarray, "quadratic 3"]
    tables: Float[np.ndarray, "table level"]
    lines: Float[np.ndarray, "line 2 knot"]
    # Each column's functions, padded with the place after the last.
    functions: Int[np.ndarray, "column factor"]
    # From the sampler's constant columns to these in the user's units, and back to all the usual ones.
    from_design: Float[np.ndarray, "constant column"]
    centre: Float[np.ndarray, " column"]
    to_design: Float[np.ndarray, "column usual"]

    @property
    def n_extras(self) -> int:
        """How many columns follow the usual ones."""
        return 1 + 3 * self.sign.shape[0] + self.centre.shape[0]

    def place(self, x: Any) -> Any:
        """Each row's place in the schedule, or -1."""
        return x[..., self.to_design.shape[1]].astype(int) - 1

    def is_uncertain(self, x: Any) -> Any:
        """Which rows depend on the imputed values."""
        return (self._extras(x)[3] != 0).any(axis=-1)

    def resolved(self, x: Any, imputed: Any, xp: Any = np, means_of: Any = None) -> Any:
        """Rows [..., row, all] for `imputed` [..., cell]. Subjects' means are of any `means_of`."""
        width = self.to_design.shape[1]
        usual = x[..., :width] + self.shift(x, imputed, xp, means_of) @ self.to_design
        rest = xp.broadcast_to(x[..., width:], (*usual.shape[:-1], x.shape[-1] - width))
        return xp.concatenate([usual, rest], axis=-1)

    def shift(self, x: Any, imputed: Any, xp: Any = np, means_of: Any = None) -> Any:
        """By row, the change in the columns that can change. `to_design` takes it to the usual ones."""
        plain, cell, mean, base = self._extras(x)
        own = (imputed - self.start) * self.unit
        sums = _padded(
            xp.cumsum(own if means_of is None else (means_of - self.start) * self.unit, axis=-1), xp
        )
        means = (sums[..., self.spans[:, 1]] - sums[..., self.spans[:, 0]]) * self.weight
        values = plain + _taken(own, cell, xp) + self.sign * _taken(means, mean, xp)
        heights = xp.where((cell + mean > 0)[..., self.variable], self._heights(values, xp), 1.0)
        heights = xp.concatenate([heights, xp.ones((*heights.shape[:-1], 1))], axis=-1)
        found = base
        for factor in range(self.functions.shape[1]):
            found = found * heights[..., self.functions[:, factor]]
        now = x[..., : self.from_design.shape[0]] @ self.from_design + self.centre
        return xp.where(base != 0, found - now, 0.0)

    def _heights(self, values: Any, xp: Any) -> Any:
        at = (values[..., self.variable] - self.origin) / self.scale
        (first, _), (size, levels) = self.quadratics.shape, self.tables.shape
        u, (a, b, c) = at[..., :first], self.quadratics.T
        parts = [a + u * (b + u * c)]
        if size:
            level = xp.clip(xp.round(at[..., first : first + size]), 0, levels - 1).astype(int)
            parts.append(xp.asarray(self.tables)[np.arange(size), level])
        for line in range(self.lines.shape[0]):
            parts.append(xp.interp(at[..., first + size + line], *self.lines[line])[..., None])
        return xp.concatenate(parts, axis=-1)

    def _extras(self, x: Any) -> tuple[Any, Any, Any, Any]:
        first, size = self.to_design.shape[1] + 1, self.sign.shape[0]
        plain, cell, mean = (x[..., first + k * size : first + (k + 1) * size] for k in range(3))
        return plain, cell.astype(int), mean.astype(int), x[..., first + 3 * size : first - 1 + self.n_extras]


def _padded(values: Any, xp: Any) -> Any:
    return xp.concatenate([xp.zeros((*values.shape[:-1], 1)), values], axis=-1)


def _taken(values: Any, places: Any, xp: Any) -> Any:
    """`values` [..., cell] at `places` [..., row, variable], which count from 1. Leading axes broadcast."""
    values = _padded(values, xp)
    if places.ndim <= 2 or values.ndim == 1:
        return values[..., places]
    flat = places.reshape(*places.shape[:-2], -1)
    values, flat = (x[(None,) * (max(values.ndim, flat.ndim) - x.ndim)] for x in (values, flat))
    found = xp.take_along_axis(values, flat, axis=-1)
    return found.reshape(*found.shape[:-1], *places.shape[-2:])
