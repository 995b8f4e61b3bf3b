"""How well a fit predicts its own responses. A response counts as its position among the levels."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from jaxtyping import Float

from lfpt._util.sharing import one_blas_thread
from lfpt.analysis.leaving_out import FEWEST_TO_SMOOTH, leave_one_out
from lfpt.posterior.cluster_curves import members
from lfpt.posterior.conditioning import Observations, population_at
from lfpt.posterior.draws import Posterior
from lfpt.posterior.predictive import CHUNK_CELLS, log_likelihood, row_probabilities
from lfpt.posterior.requests import wanted_times
from lfpt.posterior.steps import hazard_log_likelihood
from lfpt.runtime import hardware

# Subjects are left out by this many draws, and by fewer where the grid is large, but for no fewer than these.
MOST_SAMPLES, FEWEST_SAMPLES = 1_000, 500
SAMPLES_BY_POINTS = 40_000
# Subjects are integrated out on at most this many threads, each of which has its own matrices.
MOST_THREADS = 4


def row_scores(posterior: Posterior) -> pd.DataFrame:
    """Each row's part of Gelfand and Ghosh's `G` and `P`, and its ranked probability score.

    These are exact given the draws: no responses are simulated.
    """
    level, position = posterior.panel.level, np.arange(len(posterior.panel.levels))
    total = sum(chunk.sum(axis=0) for _, chunk in row_probabilities(posterior, np.arange(len(level))))
    predictive = np.divide(total, np.prod(posterior.shape))
    mean = predictive @ position
    return pd.DataFrame(
        {
            "G": (level - mean) ** 2,
            "P": np.sum(predictive * (position - mean[:, None]) ** 2, axis=1),
            "CRPS": np.sum((predictive.cumsum(axis=1) - (level[:, None] <= position))[:, :-1] ** 2, axis=1),
        }
    )


def totals(rows: pd.DataFrame) -> dict[str, float]:
    """`G` and `P` are sums over the rows, and `CRPS` is a mean."""
    return {"G": float(rows["G"].sum()), "P": float(rows["P"].sum()), "CRPS": float(rows["CRPS"].mean())}


def row_loo(posterior: Posterior) -> pd.DataFrame:
    """Each row's log probability were it left out, by Pareto-smoothed importance sampling, and its k.

    The trials of one row go out together.
    """
    row, labels = pd.factorize(posterior.panel.row)
    order, ends = np.argsort(row, kind="stable"), np.append(0, np.bincount(row).cumsum())
    parts, size = [], 4 * CHUNK_CELLS / np.prod(posterior.shape)
    for some in np.split(np.arange(len(labels)), np.flatnonzero(np.diff(ends[:-1] // size)) + 1):
        values = log_likelihood(posterior, order[ends[some[0]] : ends[some[-1] + 1]])
        parts.append(leave_one_out(np.add.reduceat(values, ends[some] - ends[some[0]], axis=-1)))
    return _loo_table(posterior, np.concatenate(parts), pd.Index(labels, name="row"))


def subject_log_likelihood(posterior: Posterior) -> Float[np.ndarray, "process sample subject"]:
    """The log probability of each answering subject's responses, given their clusters but not their curve."""
    panel = posterior.panel
    if posterior.model.absorbing:
        return _with_hazard(posterior)
    population, known = population_at(posterior, wanted_times(panel, None)), dict[bytes, Observations]()
    keys = []
    for own in np.split(np.arange(len(panel.level)), np.flatnonzero(np.diff(panel.subject)) + 1):
        cluster = members(panel)[panel.subject[own[0]]]
        seen = Observations(panel.point[own], panel.level[own], panel.x[own], cluster)
        # In a short trial many subjects have the same responses.
        keys.append(np.append(np.column_stack(seen[:3]), cluster).tobytes())
        known.setdefault(keys[-1], seen)
    first, *others = known.values()
    with one_blas_thread(), ThreadPoolExecutor(min(hardware.cores(), MOST_THREADS), "lfpt") as pool:
        # The first goes alone, and leaves the draws of Sigma for the others.
        values = population.log_probability(first), *pool.map(population.log_probability, others)
    found = dict(zip(known, values, strict=True))
    return np.stack([found[key] for key in keys], axis=-1)


def _with_hazard(posterior: Posterior) -> Float[np.ndarray, "process sample subject"]:
    """The hazard is independent of the living's processes, and counts as one more."""
    hazard, answered = posterior.hazard, np.unique(posterior.panel.subject)
    living = subject_log_likelihood(posterior.living) if posterior.has_curves else ()
    found = np.zeros((1 + len(living), len(posterior.samples()), len(answered)))
    if posterior.has_curves:
        found[1:, :, np.isin(answered, posterior.living.panel.subject)] = living
    rows = np.arange(len(hazard.panel.level))
    for some in np.array_split(rows, 1 + len(rows) * found.shape[1] // CHUNK_CELLS):
        values = hazard_log_likelihood(hazard, posterior.samples(), some).sum(axis=0)
        np.add.at(found[0].T, np.searchsorted(answered, hazard.panel.subject[some]), values.T)
    return found


def subject_loo(posterior: Posterior) -> pd.DataFrame:
    """Like `row_loo`, for each subject who answered. Separate stages, being independent, go apart."""
    size = np.clip(SAMPLES_BY_POINTS // len(posterior.panel.grid), FEWEST_SAMPLES, MOST_SAMPLES)
    thinned = posterior.thinned(int(size))
    values = subject_log_likelihood(thinned)
    elpd, shape = np.zeros((2, values.shape[2]))
    shape -= np.inf
    for stage in values:
        reached = np.flatnonzero(stage.any(axis=0))
        found = leave_one_out(stage[:, reached].reshape(*thinned.shape, len(reached)))
        elpd[reached] += found[:, 0]
        shape[reached] = np.maximum(shape[reached], found[:, 1])
    shape[np.isneginf(shape)] = 0  # Every draw is certain of all that this subject said.
    index = posterior.panel.subjects[pd.unique(posterior.panel.subject)].rename("subject")
    return _loo_table(thinned, np.column_stack([elpd, shape]), index)


def _loo_table(posterior: Posterior, found: Float[np.ndarray, "unit 2"], index: pd.Index) -> pd.DataFrame:
    """Chains that hardly moved show no tail, though the noise of integrating curves out can mimic one."""
    table = pd.DataFrame(found, index, ["elpd", "pareto_k"])
    means = posterior.by_process("mu") if posterior.has_curves else posterior.hazard.by_process("mu0_curve")
    distinct = min(len(np.unique(each, axis=0)) for each in means)
    return table if distinct >= FEWEST_TO_SMOOTH else table.assign(pareto_k=np.inf)
