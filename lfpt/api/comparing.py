"""Fits side by side: other models by their scores, and other priors by what moves."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, one_of
from lfpt.analysis.answers import Unit
from lfpt.analysis.held_out import SCORES, Validation, largest_error, units_of
from lfpt.analysis.intervals import tail_quantiles
from lfpt.analysis.sensitivity import sensitivity_table
from lfpt.api import fitting, running
from lfpt.api.joint import JointFit
from lfpt.api.results import Fit
from lfpt.api.running import ConvergenceWarning
from lfpt.data.panel import Panel
from lfpt.models.priors import Priors, chosen_priors, public_priors
from lfpt.models.specification import Specification
from lfpt.posterior.draws import Posterior
from lfpt.runtime.executors import as_executor, results

# Above this Pareto shape, importance sampling cannot stand in for leaving a row out (Vehtari et al., 2024).
LARGEST_K = 0.7
ORIGINAL = "original"


def compare(
    fits: Mapping[Any, Fit | Validation] | Sequence[Fit | Validation], *, by: Unit = "observation"
) -> pd.DataFrame:
    """Score fits of the same responses: a row for each, the best by `elpd_loo` first.

    Args:
        fits: By name, or a list, whose fits are named after their models. Results of `lfpt.cross_validate`
            will do too, and give each score with its difference from the best and that one's standard error.
        by: Whether `elpd_loo` leaves out one "observation" or one whole "subject". See `Fit.loo`.
            With `lag(response)`, an observation that is left out is still the next one's lag, which it is
            not in `lfpt.cross_validate`.

    Returns:
        `G`, `P`, `G+P` and `CRPS` as from `Fit.scores`, which reward a close fit to the responses that were
        fitted. `elpd_loo`, the log probability of each response were it left out, which does not.
        `elpd_diff` from the best and its standard error `diff_se`, which takes subjects as the independent
        units, or any fit's clusters if they make it larger. `high_k`, the number of responses for which that
        estimate is unreliable. And `converged`.

    Examples:
        >>> table = lfpt.compare({"with arms": fit, "without": lfpt.fit(rows)})
    """
    named = _by_name(fits)
    panel, rows, by_subject, units = next(iter(named.values())).panel, {}, {}, []
    if others := [name for name, fit in named.items() if not _same_responses(panel, fit.panel)]:
        drops = any(each.panel.design and each.panel.design.missing == "drop" for each in named.values())
        raise DataError(
            f"Scores compare fits of the same responses, and those of {listing(others)} differ."
            + ' With missing_covariates="drop" each loses its own rows. Impute, or fit the same.' * drops
        )
    is_by_row = one_of("by", by, ("observation", "subject")) == "observation"
    if isinstance(next(iter(named.values())), Validation):
        return _compare_validations(named)
    for name, fit in named.items():
        totals, loo = fit.scores(), fit.loo(by)
        owners = pd.Series(fit.panel.subject).groupby(fit.panel.row).first() if is_by_row else loo.index
        sums = loo["elpd"].groupby(owners).sum()
        by_subject[name] = sums.to_numpy()
        units += units_of(fit.panel, fit.panel.subjects[sums.index] if is_by_row else sums.index)
        rows[name] = {
            "G": totals["G"],
            "P": totals["P"],
            "G+P": totals["G"] + totals["P"],
            "CRPS": totals["CRPS"],
            "elpd_loo": loo["elpd"].sum(),
            "high_k": int(np.sum(~(loo["pareto_k"] <= LARGEST_K))),
            "converged": fit.converged,
        }
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="fit", tupleize_cols=False))
    table = table.sort_values("elpd_loo", ascending=False, kind="stable")
    gaps = np.stack([by_subject[name] - by_subject[table.index[0]] for name in table.index])
    table.insert(5, "elpd_diff", gaps.sum(axis=1))
    table.insert(6, "diff_se", [len(each) * largest_error(pd.Series(each), units) for each in gaps])
    if high := int(table["high_k"].max()):
        warnings.warn(
            f"elpd_loo is unreliable for up to {count(high, 'response' if is_by_row else by)} of "
            f"{len(loo):,}, and is likely too high there: each sways the fit, or has too few distinct draws. "
            "See high_k.",
            stacklevel=2,
        )
    if lagging := list(table.index[~table["converged"]]):
        message = f"The scores of {listing(lagging)} are not to be trusted: the chains have not converged."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return table


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The result of `lfpt.sensitivity`. `lfpt.plots.sensitivity` draws it.

    Attributes:
        fits: The fits by name, the original first.
        table: A row for each of the other `priors` and each `quantity`: the hyperparameters, the practical
            range, and the population's probability where it moves most. It has the `original` mean; the new
            `mean`, `lower` and `upper`; and the `shift` of the mean with its Monte Carlo error `shift_se`,
            both in the original's posterior standard deviations.
    """

    fits: dict[str, Fit]
    table: pd.DataFrame

    def __repr__(self) -> str:
        return self.table.to_string(index=False, float_format="{:.3g}".format)


def sensitivity(
    fit: Fit,
    priors: Priors | Mapping[str, Priors],
    *,
    prob: float = 0.95,
    progress: bool = True,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Sensitivity:
    """Refit under other priors, and show what moves.

    Args:
        fit: The original. The refits have its data, model, seed and numbers of chains and iterations.
        priors: One `lfpt.Priors`, or several by name. Each changes only the priors that it sets.
        prob: The probability inside the table's intervals.
        progress: Whether to show progress bars.
        executor, checkpoint: As for `lfpt.cross_validate`.

    Returns:
        The fits, and a table of what moves.

    Examples:
        >>> from numpyro.distributions import LogUniform
        >>> list(lfpt.sensitivity(fit, {"short": lfpt.Priors(rho=LogUniform(1, 4))}).fits)
        ['original', 'short']
    """
    alternatives = {"alternative": priors} if isinstance(priors, Priors) else priors
    _check_alternatives(fit, alternatives)
    tail_quantiles(prob)
    pool, tasks = as_executor(executor), []
    for place, new in enumerate(alternatives.values()):
        spec = _changed(fit._posterior, new)
        how = replace(running.run_options_of(fit._posterior, spec), progress=progress).for_executor(pool)
        tasks.append(
            partial(running.sample, spec, how, checkpoint=running.part_of(checkpoint, f"priors-{place}"))
        )
    refits = map(fitting.finished, results(tasks, pool, progress))
    fits = {ORIGINAL: fit} | dict(zip(alternatives, refits, strict=True))
    tables = {name: sensitivity_table(fit._posterior, fits[name]._posterior, prob) for name in alternatives}
    return Sensitivity(fits, pd.concat(tables, names=["priors"]).reset_index(0).reset_index(drop=True))


def _check_alternatives(fit: Any, alternatives: Any) -> None:
    if isinstance(fit, JointFit) or (isinstance(fit, Fit) and fit._posterior.model.item):
        raise DataError(
            "sensitivity does not refit a joint fit or its items. Give priors= to lfpt.fit_joint."
        )
    if not isinstance(fit, Fit):
        raise DataError(f"Expected a Fit; got {type(fit).__name__}.")
    if not isinstance(alternatives, Mapping) or {*map(type, alternatives.values())} != {Priors}:
        raise DataError("priors must be an lfpt.Priors, or a mapping from names to them.")
    if ORIGINAL in alternatives:
        raise DataError(f"The name {ORIGINAL!r} is that of the first fit. Choose another.")
    for name, priors in alternatives.items():
        if not chosen_priors(priors).keys() & fit._posterior.priors.keys():
            raise DataError(f"The priors {name!r} set nothing that this model has.")


def _changed(posterior: Posterior, changes: Priors) -> Specification:
    kept = {name: posterior.priors[name] for name in posterior.chosen}
    return fitting.with_priors(posterior.panel, posterior.model, public_priors(kept | chosen_priors(changes)))


def _by_name(fits: Any) -> dict[Any, Any]:
    values = list(fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Sequence) else [])
    if isinstance(fits, JointFit) or any(isinstance(each, JointFit) for each in values):
        raise DataError('Scores are of one response. Of a joint fit give one item, as in joint["worry"].')
    if not any(values and all(isinstance(each, kind) for each in values) for kind in (Fit, Validation)):
        raise DataError('Give the fits as a list, or by name: lfpt.compare({"first": a, "second": b}).')
    names = [each._posterior.model.name if isinstance(each, Fit) else "model" for each in values]
    names = list(fits) if isinstance(fits, Mapping) else names
    if len(set(names)) < len(names):
        names = [f"{name} {place}" for place, name in enumerate(names, 1)]
    return dict(zip(names, values, strict=True))


def _compare_validations(named: dict[Any, Validation]) -> pd.DataFrame:
    ranked = sorted(named, key=lambda name: -named[name].rows["log_score"].mean())
    best, found = named[ranked[0]].rows, []
    units = [x for each in named.values() for x in units_of(each.panel, each.rows["subject"])]
    for name in ranked:
        rows, entry = named[name].rows, dict[str, Any]()
        if not rows["fold"].astype(str).equals(best["fold"].astype(str)):
            raise DataError(
                f"{name!r} and {ranked[0]!r} have different folds. Give both the same, and one seed."
            )
        for score in SCORES:
            gaps = rows[score] - best[score].to_numpy()
            error = largest_error(gaps, units)
            entry |= {score: rows[score].mean(), f"{score}_diff": gaps.mean(), f"{score}_diff_se": error}
        found.append(entry | {"converged": named[name].converged})
    return pd.DataFrame(found, pd.Index(ranked, name="fit", tupleize_cols=False))


def _same_responses(first: Panel, second: Panel) -> bool:
    def parts(panel: Panel) -> tuple[Any, ...]:
        return panel.subjects[panel.subject].astype(str), panel.level, len(panel.levels)

    return all(map(np.array_equal, parts(first), parts(second)))
