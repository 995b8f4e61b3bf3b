"""Two-arm trials: coverage, false alarms and power in simulated ones, and the findings of two real ones."""

import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import optimize, special, stats

import lfpt
from benchmarks import cases
from benchmarks.studies.fits import Study
from lfpt.analysis.contrasts import Contrast

TRIALS = {"none": 200, "growing": 100, "passing": 100}
SAMPLING = {"chains": 1, "warmup": 150, "draws": 350}
LEVEL = 0.05
ARMS = {"arm": "new"}, {"arm": "usual"}
# The column of the arm, and the two arms.
REAL = {
    "toenail": ("treatment", "terbinafine", "itraconazole"),
    "schizophrenia": ("TxDrug", 1, 0),
}


def run(study: Study) -> None:
    """Each figure is a mean over trials, with its standard error."""
    results = {name: study.repeat(name, count, partial(one_trial, name)) for name, count in TRIALS.items()}
    rows, null = [], results["none"]
    for effect, table in results.items():
        figures = {name: x for name, x in table.items() if not name.startswith("p of")}
        for name, p in table.filter(like="p of").items():
            figures[f"{name} below {LEVEL}"] = p < LEVEL
            figures[f"{name} below the null trials' {LEVEL} quantile"] = p < null[name].quantile(LEVEL)
        rows += [{"effect": effect, "figure": k, "mean": x.mean(), "se": x.sem()} for k, x in figures.items()]
    study.table("simulated", rows)
    for name in REAL:
        real_trial(study, name)


def one_trial(effect: str, seed: int) -> pd.Series:
    """What the contrast's bands hold, and which tests find an effect at the 5% level."""
    simulation = lfpt.simulate.trial_study(effect, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = lfpt.fit(simulation.rows, varying="arm", seed=seed, progress=False, **SAMPLING)
    truth, options = simulation.contrast(fit.panel.times), ({}, {"band": "simultaneous"}, {"average": True})
    each, whole, average = (fit.contrast(*ARMS, **option).query("level == 1") for option in options)
    null, constant, sloped = (mixed_model(simulation.rows.dropna(), terms) for terms in range(3))
    return pd.Series(
        {
            "pointwise coverage": np.mean(holds(each, truth)),
            "pointwise width": np.mean(each["upper"] - each["lower"]),
            "simultaneous coverage": holds(whole, truth).all(),
            "simultaneous band excludes 0": not holds(whole, 0).all(),
            "average excludes 0": not holds(average, 0).all(),
            "p of the report's summary": Contrast.between(fit._posterior, *ARMS, "population", None).p_none(),
            "p of the mixed model, arm": stats.chi2.sf(2 * (constant - null), 1),
            "p of the mixed model, arm * time": stats.chi2.sf(2 * (sloped - null), 2),
            "a check fails": not fit.checks()["passed"].all(),
        },
        dtype=float,
    )


def holds(table: pd.DataFrame, truth: np.ndarray | float) -> pd.Series:
    """Which rows' intervals hold the truth."""
    return (table["lower"] <= truth) & (truth <= table["upper"])


def mixed_model(rows: pd.DataFrame, terms: int) -> float:
    """The greatest log likelihood of a logistic model with a random intercept and a mean for each visit.

    It has the first `terms` of the arm and the arm by time.
    """
    arm, sign = 1.0 * (rows["arm"] == "new"), 2 * rows["response"].to_numpy(float)[:, None] - 1
    effects = np.column_stack([arm, arm * rows["time"] / rows["time"].max()])[:, :terms]
    x = np.hstack([pd.get_dummies(rows["time"]).to_numpy(float), effects])
    (points, weights), own = hermegauss(40), pd.get_dummies(rows["subject"]).to_numpy(float)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logits = sign * ((x @ values[1:])[:, None] + values[0] * points)
        joint = own.T @ special.log_expit(logits) + np.log(weights / weights.sum())
        slopes = own @ special.softmax(joint, axis=1) * sign * special.expit(-logits)
        gradient = np.append(slopes.sum(axis=0) @ points, slopes.sum(axis=1) @ x)
        return -special.logsumexp(joint, axis=1).sum(), -gradient

    return -optimize.minimize(loss, np.eye(1 + x.shape[1])[0], jac=True).fun


def real_trial(study: Study, name: str) -> None:
    """The risk difference of the highest levels, with its simultaneous band and its average over time."""
    column, first, second = REAL[name]
    fit = study.fit(name, cases.panel(name, varying=column), model="paper", stages="shared")
    arms = ({column: first}, {column: second})
    study.table(name, fit.contrast(*arms, cumulative=True, band="simultaneous"))
    study.table(f"{name} average", fit.contrast(*arms, cumulative=True, average=True))
    figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.2), layout="constrained")
    lfpt.plots.groups(fit, column, ax=left)
    lfpt.plots.contrast(fit, *arms, cumulative=True, band="simultaneous", ax=right)
    study.figure(name, figure)
