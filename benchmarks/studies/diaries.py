"""Whether effects within and between people, lags, slopes and effects of imputed covariates are recovered."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import lfpt
from benchmarks import diary_truths as truths
from benchmarks.studies.fits import Study
from lfpt.api import fitting, running
from lfpt.api.run_options import RunOptions

STUDIES = 40
SAMPLING = RunOptions(chains=1, warmup=150, draws=400, progress=False)
LAG, COHORT = {"covariates": "lag(response)"}, {"covariates": "age + smoker + bmi + sleep + job"}


class Case(NamedTuple):
    """A simulation, the options of its fits, and the true effects. A `curve` gives the true population's."""

    rows: Callable[[int], pd.DataFrame]
    options: dict[str, Any]
    effects: dict[str, float]
    curve: Callable[[int], np.ndarray] | None = None


def _chain(subjects: int, times: np.ndarray, lag: float, **others: float) -> Case:
    rows = partial(truths.chain, subjects=subjects, times=times, lag=lag, **others)
    return Case(rows, LAG, {"lag(response)": lag})


CASES = {
    "stress": Case(
        truths.stress_diary,
        {"covariates": "within(stress) + between(stress) + lag(within(stress))"},
        {"within(stress)": 0.8, "between(stress)": -0.8, "lag(within(stress))": 0.5},
    ),
    "10 responses": _chain(120, np.arange(10.0), 1.0),
    "100 responses": _chain(15, np.arange(100.0), 1.0),
    "steady differences": _chain(120, np.arange(10.0), 0.0),
    "nights and skips": _chain(60, truths.prompt_times(5), 1.0, skipped=1 / 7),
    "with moods": _chain(40, np.arange(30.0), 1.0, mood_sd=1.0),
    "slopes": Case(truths.reactive_diary, {"slopes": "stress"}, {"stress": 0.6, "spread": 0.7}),
    "no slopes": Case(truths.reactive_diary, {"covariates": "stress"}, {"stress": 0.6}),
    "no empty cells": Case(
        partial(truths.cohort, complete=True), COHORT, truths.COHORT_EFFECTS, truths.cohort_curve
    ),
    **{
        way: Case(
            truths.cohort, COHORT | {"missing_covariates": way}, truths.COHORT_EFFECTS, truths.cohort_curve
        )
        for way in ("impute", "drop")
    },
}


def run(study: Study) -> None:
    """`LFPT_CASES` may list some of the cases, with commas between them."""
    names = os.environ.get("LFPT_CASES", ",".join(CASES)).split(",")
    rows = [
        row for name in names for row in recovery(name, study.repeat(name, STUDIES, partial(one_study, name)))
    ]
    study.table("recovery", rows)


def recovery(name: str, trials: pd.DataFrame) -> list[dict[str, Any]]:
    """For each quantity: how often the interval held it, and the bias in posterior standard deviations."""
    found = []
    for quantity in dict.fromkeys(column.rpartition(" ")[0] for column in trials):
        held, error, sd = (trials[f"{quantity} {what}"] for what in ("held", "error", "sd"))
        row = {"case": name, "quantity": quantity, "held": int(held.sum()), "of": len(held), "sd": sd.mean()}
        found.append(row | {"bias / sd": error.mean() / sd.mean(), "its error": error.sem() / sd.mean()})
    return found


def one_study(name: str, seed: int) -> pd.Series:
    """Of one short chain."""
    case = CASES[name]
    spec = fitting.prepare(case.rows(seed), **case.options)
    posterior = running.sample(spec, replace(SAMPLING, seed=seed))
    draws = dict(zip(spec.panel.design.columns.names, posterior.by_process("beta")[0].T, strict=True))
    draws |= {"spread": posterior.by_process("slope_sd")[0, :, 0]} if "spread" in case.effects else {}
    pairs = {quantity: (draws[quantity], truth) for quantity, truth in case.effects.items()}
    if case.curve:
        curves, truth = lfpt.Fit(posterior).curve_draws().to_numpy()[0, ..., 1], case.curve(seed)
        pairs |= {"curve, first": (curves[:, 0], truth[0]), "curve, last": (curves[:, -1], truth[-1])}
    found = {}
    for quantity, (values, truth) in pairs.items():
        lower, upper = np.quantile(values, [0.025, 0.975])
        measured = {"held": lower <= truth <= upper, "error": values.mean() - truth, "sd": values.std()}
        found |= {f"{quantity} {what}": x for what, x in measured.items()}
    return pd.Series(found, dtype=float)
