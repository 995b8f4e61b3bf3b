"""One summary of whether two settings of the covariates differ at all.

The posterior shrinks an effect's shape towards a constant, so its own tail probabilities are far too
cautious about a slow change. That part is a score test on the responses, which keeps its level.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.polynomial.legendre import legvander
from scipy import linalg, sparse, stats

from lfpt.analysis.intervals import needed_stretches
from lfpt.data.design import Design
from lfpt.data.panel import Panel
from lfpt.posterior.cluster_curves import members

# A broad difference has a level, a slope and a bend, over the answered times in their order.
SHAPES = 3
MOST_CORRELATION = 0.95
# Comparisons are made within clusters that are fewer than this, and hold this share of a covariate's spread.
MANY_CLUSTERS, WITHIN = 50, 0.3


class _Scores(NamedTuple):
    """Each unit's; the size of the tested columns; and how many units the known columns use up.

    That is what their means' leverages add up to.
    """

    by_unit: Float[np.ndarray, "unit shape"]
    scale: float
    used: float


def p_brief(draws: Float[np.ndarray, "sample time level"]) -> float:
    """The tail probability at which a level's simultaneous band first leaves zero, times the levels."""
    of_draws, of_zero = (needed_stretches(draws, x, 0.95)[0] for x in (draws, np.zeros(draws[:1].shape)))
    return min(1.0, draws.shape[2] * (1 + int(np.sum(of_draws >= of_zero, axis=0).min())) / (1 + len(draws)))


def step_between(panel: Panel, a: Any, b: Any) -> Float[np.ndarray, " column"]:
    """The mean change in the constant columns of `Panel.x` from the setting `b` to `a`."""
    design = cast(Design, panel.design)
    first, second = (design.matrix(design.with_setting(design.table, "at=", x), panel.time) for x in (a, b))
    return np.mean(first - second, axis=0)[: len(design.columns.names)]


def p_broad(
    panel: Panel,
    step: Float[np.ndarray, " column"],
    imputed: Float[np.ndarray, "sample cell"] | None = None,
) -> float:
    """The p-value of no effect, in any of the `SHAPES`, of this step in the constant columns of `Panel.x`.

    It is the robust score test of estimating equations for the mean level. They have a mean for each time,
    the other columns and any strata in each shape, and one working correlation within units. Under draws of
    `imputed` covariates, the scores are pooled by Rubin's rules.

    Where a level absorbs, it compares the living alone. How many responses they give depends on those
    responses, which biases every working correlation but zero.
    """
    most_correlation, panel = MOST_CORRELATION * (not panel.absorbing), panel._living
    if len(np.unique(panel.level)) < 2:
        return 1.0
    units = _units(panel, panel.x[:, : len(step)] @ step)
    completed: Any = [panel.x]
    if imputed is not None:
        completed = (cast(Any, panel.design).unknowns.recipe.resolved(panel.x, x, np) for x in imputed)
    found = [_scores(panel, x[:, : len(step)], step, *units, most_correlation) for x in completed]
    totals, size = np.array([each.by_unit.sum(axis=0) for each in found]), len(found)
    within = np.vstack([each.by_unit for each in found]) / np.sqrt(size)
    between = (totals - totals.mean(axis=0)) * np.sqrt((1 + 1 / size) / max(size - 1, 1))
    _, sizes, axes = linalg.svd(np.vstack([within, between]), full_matrices=False)
    kept = sizes > 1e-8 * found[0].scale
    if not kept.any():
        return 1.0
    statistic = np.sum((axes[kept] @ totals.mean(axis=0) / sizes[kept]) ** 2)
    if panel.clusters is None:
        return float(stats.chi2.sf(statistic, kept.sum()))
    # With few units the statistic is their number times a beta variable, as in Hotelling's test.
    n_units = len(np.unique(units[0]))
    spare = n_units - np.mean([each.used for each in found]) - kept.sum()
    return float(stats.beta.sf(statistic / n_units, kept.sum() / 2, spare / 2)) if spare > 0.5 else 1.0


def _scores(
    panel: Panel,
    x: Float[np.ndarray, "row column"],
    step: Float[np.ndarray, " column"],
    places: np.ndarray,
    strata: Float[np.ndarray, "row stratum"],
    most_correlation: float,
) -> _Scores:
    points, time = np.unique(panel.point, return_inverse=True)
    shapes = legvander(np.linspace(-1, 1, len(points)), min(SHAPES, len(points)) - 1)[time]
    others = np.hstack([x @ linalg.null_space(step[None]), strata])
    others = (others[:, :, None] * shapes[:, None]).reshape(len(x), -1)
    known, unit = sparse.hstack([_indicators(time), sparse.csr_array(others)], "csr"), _indicators(places)
    values, answers = np.column_stack([panel.level, (x @ step)[:, None] * shapes]), np.bincount(places)
    sums = unit.T @ known

    def left(correlation: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What generalised least squares leave of the values; that times the inverse correlation; `X'WX`."""
        pooled = sparse.diags_array(correlation / (1 + (answers - 1) * correlation))
        gram = (known.T @ known - sums.T @ pooled @ sums).toarray()
        rest = (
            values - known @ linalg.lstsq(gram, known.T @ values - sums.T @ (pooled @ (unit.T @ values)))[0]
        )
        return rest, rest - unit @ (pooled @ (unit.T @ rest)), gram

    errors = left(0.0)[0][:, 0]
    products = np.sum((unit.T @ errors) ** 2) - errors @ errors
    correlation = products / max(np.mean(errors**2) * (answers @ (answers - 1)), 1e-12)
    rest, weighted, gram = left(correlation := float(np.clip(correlation, 0, most_correlation)))
    used = 0.0
    if panel.clusters:
        weights = (1 - correlation) / (np.maximum(answers, 1) * (1 + (answers - 1) * correlation))
        used = np.sum(
            linalg.pinvh(gram, rtol=1e-10) * (sums.T @ sparse.diags_array(weights) @ sums).toarray()
        )
    return _Scores(unit.T @ (rest[:, 1:] * weighted[:, :1]), float(np.linalg.norm(values[:, 1:])), used)


def _units(panel: Panel, tested: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "row stratum"]]:
    """Each row's independent unit, and the indicators of the clusters within which units are compared.

    The units are the outermost clusters that are many, or that differ in the tested values as wholes, as
    clinics do that were randomised. Failing that they are subjects.
    """

    def spread(group: Any) -> float:
        values = pd.Series(tested)
        return float(np.sum((values - values.groupby(group).transform("mean")) ** 2))

    strata = np.empty((len(tested), 0))
    for cluster in members(panel)[panel.subject].T:
        distinct = np.unique(cluster)
        if len(distinct) >= MANY_CLUSTERS or spread([cluster, panel.point]) < WITHIN * spread(panel.point):
            return cluster, strata
        strata = 1.0 * (cluster[:, None] == distinct[1:])
    return panel.subject, strata


def _indicators(places: np.ndarray) -> Any:
    return sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), places)))
