"""One summary of whether two settings of the covariates differ at all.

The posterior shrinks an effect's shape towards a constant, so its own tail probabilities are far too
cautious about a slow change. That part is a score test on the responses, which keeps its level.
"""

from typing import Any, cast

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander
from scipy import linalg, sparse, stats

from lfpt.analysis.intervals import needed_stretches
from lfpt.data.design import Design
from lfpt.data.panel import Panel

# A broad difference has a level, a slope and a bend, over the answered times in their order.
SHAPES = 3
MOST_CORRELATION = 0.95


def p_brief(draws: Float[np.ndarray, "sample time level"]) -> float:
    """The tail probability at which a level's simultaneous band first leaves zero, times the levels."""
    of_draws, of_zero = (needed_stretches(draws, x, 0.95)[0] for x in (draws, np.zeros(draws[:1].shape)))
    return min(1.0, draws.shape[2] * (1 + int(np.sum(of_draws >= of_zero, axis=0).min())) / (1 + len(draws)))


def step_between(panel: Panel, a: Any, b: Any) -> Float[np.ndarray, " column"]:
    """The mean change in the constant columns of `Panel.x` from the setting `b` to `a`."""
    design = cast(Design, panel.design)
    first, second = (design.matrix(design.with_setting(design.table, "at=", x), panel.time) for x in (a, b))
    return np.mean(first - second, axis=0)[: len(design.columns.names)]


def p_broad(panel: Panel, step: Float[np.ndarray, " column"]) -> float:
    """The p-value of no effect, in any of the `SHAPES`, of this step in the constant columns of `Panel.x`.

    It is the robust score test of estimating equations for the mean level. They have a mean for each time,
    the other columns in each shape, and one working correlation within subjects.
    """
    points, time = np.unique(panel.point, return_inverse=True)
    shapes = legvander(np.linspace(-1, 1, len(points)), min(SHAPES, len(points)) - 1)[time]
    x, subject = panel.x[:, : len(step)], _indicators(panel.subject)
    others = ((x @ linalg.null_space(step[None]))[:, :, None] * shapes[:, None]).reshape(len(x), -1)
    known = sparse.hstack([_indicators(time), sparse.csr_array(others)], "csr")
    values, answers = np.column_stack([panel.level, (x @ step)[:, None] * shapes]), np.bincount(panel.subject)

    def left(correlation: float) -> tuple[np.ndarray, np.ndarray]:
        """What generalised least squares leave of the values, and that times the inverse correlation."""
        pooled = sparse.diags_array(correlation / (1 + (answers - 1) * correlation))
        sums = subject.T @ known
        gram = (known.T @ known - sums.T @ pooled @ sums).toarray()
        rest = (
            values
            - known @ linalg.lstsq(gram, known.T @ values - sums.T @ (pooled @ (subject.T @ values)))[0]
        )
        return rest, rest - subject @ (pooled @ (subject.T @ rest))

    errors = left(0.0)[0][:, 0]
    products = np.sum((subject.T @ errors) ** 2) - errors @ errors
    correlation = products / max(np.mean(errors**2) * (answers @ (answers - 1)), 1e-12)
    rest, weighted = left(float(np.clip(correlation, 0, MOST_CORRELATION)))
    scores = subject.T @ (rest[:, 1:] * weighted[:, :1])
    axes, sizes, _ = linalg.svd(scores, full_matrices=False)
    kept = sizes > 1e-8 * np.linalg.norm(values[:, 1:])
    return float(stats.chi2.sf(np.sum(axes[:, kept].sum(axis=0) ** 2), kept.sum())) if kept.any() else 1.0


def _indicators(places: np.ndarray) -> Any:
    return sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), places)))
