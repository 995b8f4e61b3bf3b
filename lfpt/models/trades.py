"""Find what the clusters' effects cannot be told from: the mean, and covariates that no cluster splits."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from lfpt.models.clusters import Trades
from lfpt.models.terms.layout import Terms

ROUNDING = 1e-9


def find_trades(
    terms: Terms,
    x: Float[np.ndarray, "row column"],
    member: Int[np.ndarray, "row tier"],
    n_clusters: int,
    shapes: Float[np.ndarray, "time shape"],
) -> Trades:
    """For each tier and shape, the sums of columns that can take that shape and are constant in a cluster.

    `mu0` counts as a column of ones, with a coefficient before the others.
    """
    grid, column = terms.panel.grid, np.append(0, terms.column + 1)
    basis = np.hstack([np.ones((len(grid), 1)), *[terms.basis(grid) for _ in terms.functions[:1]]])
    x, found = np.column_stack([np.ones(len(x)), x]), []
    for place, shape in enumerate(shapes.T):
        weights = np.zeros((x.shape[1], len(column)))
        for each in range(x.shape[1]):
            weights[each, column == each] = np.linalg.lstsq(basis[:, column == each], shape)[0]
        able = np.abs(weights @ basis.T - shape).max(axis=1) < ROUNDING
        for cluster in member.T if able.any() else ():
            values = np.zeros((n_clusters, able.sum()))
            values[cluster] = x[:, able]
            within = np.vstack([x[:, able] - values[cluster], np.zeros((able.sum(), able.sum()))])
            _, sizes, axes = np.linalg.svd(within, full_matrices=False)
            for axis in axes[sizes < ROUNDING * np.sqrt(len(x))]:
                change = axis @ weights[able]
                found.append(
                    (change[0], change[1:], values @ axis, 1.0 * (np.arange(len(shapes.T)) == place))
                )
    arrays: list[Any] = [*map(np.stack, zip(*found, strict=True))]
    return Trades(*_independent(*arrays))


def _independent(mu0: Any, coefficients: Any, clusters: Any, shape: Any) -> list[Any]:
    """Columns that add up to nothing give each tier the same trade. One is kept."""
    products = (
        np.outer(mu0, mu0) + coefficients @ coefficients.T + (clusters @ clusters.T) * (shape @ shape.T)
    )
    kept: list[int] = []
    for place in range(len(mu0)):
        if np.linalg.matrix_rank(products[np.ix_([*kept, place], [*kept, place])], ROUNDING, True) > len(
            kept
        ):
            kept.append(place)
    return [x[kept] for x in (mu0, coefficients, clusters, shape)]
