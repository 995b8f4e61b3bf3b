"""Cross-validation: how well a model predicts responses that it was not given."""

import os
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.analysis import diagnostics
from lfpt.analysis.held_out import SCORES, Validation
from lfpt.analysis.prediction import row_estimates
from lfpt.api import fitting, running
from lfpt.api.results import Fit
from lfpt.api.run_options import RunOptions
from lfpt.api.running import ConvergenceWarning
from lfpt.data.folds import Fold, Scheme, fold_column, make_folds
from lfpt.data.panel import Panel
from lfpt.data.rows import Rows
from lfpt.models.specification import Specification
from lfpt.posterior.cluster_curves import members
from lfpt.posterior.draws import Posterior
from lfpt.posterior.steps import Steps
from lfpt.runtime.executors import as_executor, results


def cross_validate(
    data: Any,
    *,
    by: Scheme = "observation",
    folds: Any = 4,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Validation:
    """Refit without each fold, and score the predictions of its responses.

    Args:
        data: What `lfpt.fit` takes, or a `Fit`, whose model, priors and sampler's settings are then used.
        by: "observation" holds out responses at random, so that subjects are known. "subject" holds out
            whole subjects, whose clusters stay known. "cluster" holds out whole clusters of the outermost
            tier. "time" predicts each stretch of time from all that came before it. With absorbing levels
            each response is scored given that its subject was not absorbed at their row before, and
            "observation" is refused. With `lag(response)` each is scored given the true responses before
            it, and is no lag for the rows that are fitted.
        folds: How many. Or else a column's name, or a label for each row of the data; or, by time, the
            times at which the stretches start.
        executor: Any `concurrent.futures` executor, or a Dask client. By default the folds run here, in turn.
        checkpoint: A folder in which each fold's run is kept, so that the same call does not sample it again.
        **options: As for `lfpt.fit`. With a `Fit`, only those from `sampler` on.

    Returns:
        The held-out responses with their scores.

    Examples:
        >>> list(lfpt.cross_validate(fit, by="subject", folds=2).scores.index)
        ['log_score', 'brier']
    """
    pool, (options, settings) = as_executor(executor), fitting.split_options("cross_validate", options)
    if not isinstance(data, Fit):
        spec, how = fitting.prepare(data, **options), RunOptions(**settings)
    elif data._posterior.model.item:
        raise DataError(
            "cross_validate cannot refit one item of a joint fit without the others. Use its loo(), or "
            "hold rows out of lfpt.fit_joint and score the joint fit's predict()."
        )
    elif unknown := [name for name in options if name not in settings]:
        raise DataError(f"cross_validate has no option {listing(unknown)} for a Fit.")
    else:
        spec = running.specification_of(data._posterior)
        how = replace(running.run_options_of(data._posterior), **settings)
    if isinstance(folds, str):
        if isinstance(data, Fit | Panel):
            raise DataError("folds= can name a column only of a file or a frame. Give the column itself.")
        folds = fold_column(data, spec.panel, folds, options)
    parts = make_folds(spec.panel, by, folds, how.seed)
    places = [running.part_of(checkpoint, f"fold-{place}") for place in range(len(parts))]
    if (begun := running.as_begun(spec, places)) is not spec:
        warnings.warn(running.FORMER_MODEL, stacklevel=2)
    tasks = [
        partial(_predict_fold, begun, how.for_executor(pool), *each)
        for each in zip(parts, places, strict=True)
    ]
    result = _validation(spec.panel, parts, results(tasks, pool, how.progress))
    if lagging := list(result.folds.index[~result.folds["converged"]].astype(str)):
        message = f"The fit without fold {listing(lagging)} has not converged, so its scores are rough."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _validation(panel: Panel, folds: list[Fold], found: list[tuple[np.ndarray, dict]]) -> Validation:
    held = np.concatenate([np.flatnonzero(fold.held) for fold in folds])
    parts, reports = zip(*found, strict=True)
    probabilities, level = np.concatenate(parts), panel.level[held]
    chosen = probabilities[np.arange(len(held)), level]
    labels = pd.Index([fold.label for fold in folds], name="fold")
    index = pd.Index(panel.row[held], name="row")
    rows = {
        "fold": labels.repeat([fold.held.sum() for fold in folds]),
        "subject": panel.subjects[panel.subject[held]],
        "time": panel.clock.labels(panel.time[held]),
        "response": pd.Index(panel.levels)[level],
        "log_score": np.log(np.maximum(chosen, np.finfo(float).tiny)),
        "brier": (np.sum(probabilities**2, axis=1) - 2 * chosen + 1) / 2,
    }
    table, order = pd.DataFrame(rows, index), np.argsort(panel.row[held], kind="stable")
    by_fold = pd.DataFrame(list(reports), labels).join(table.groupby("fold")[SCORES].mean())
    chances = pd.DataFrame(probabilities, index, pd.Index(panel.levels))
    return Validation(table.iloc[order], chances.iloc[order], by_fold, panel)


def _predict_fold(
    spec: Specification, how: RunOptions, fold: Fold, checkpoint: Any
) -> tuple[np.ndarray, dict]:
    """The held-out responses' probabilities, as `Fit.predict` would give them, and a row on the fit."""
    panel = spec.panel
    posterior = running.sample(
        replace(spec, panel=panel._without(~fold.fitted)), how, panel, checkpoint=checkpoint
    )
    sizes = {"fitted": int(fold.fitted.sum()), "held": int(fold.held.sum())}
    worst = diagnostics.extremes(diagnostics.diagnose(posterior.draws, posterior))
    return _held_out(posterior, panel, fold), sizes | worst


def _held_out(posterior: Posterior, panel: Panel, fold: Fold) -> np.ndarray:
    if panel.absorbing:
        return Steps(posterior, replace(panel, grid=posterior.panel.grid)).held_out(fold.held)
    subject = np.where(np.isin(panel.subject, posterior.panel.subject), panel.subject, -1)
    cluster = members(panel)[panel.subject]
    cluster = np.where(np.isin(cluster, cluster[fold.fitted]), cluster, -1)
    rows = Rows(subject, subject, panel.time, panel.x, cluster).take(np.flatnonzero(fold.held))
    return row_estimates(posterior, rows)[..., 0]
