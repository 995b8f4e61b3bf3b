"""Estimands and dropout assumptions: bias and coverage in simulated trials, and two published analyses."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

import lfpt
from benchmarks import cases
from benchmarks.studies.fits import Study
from benchmarks.studies.trials import ARMS, holds

STUDIES, SUBJECTS, CROWD, SAMPLING = 60, 200, 2_000_000, {"chains": 1, "warmup": 150, "draws": 400}
TIMES, CUTS = np.array([0.0, 1, 2, 4, 6]), np.array([-1.5, 0, 1.5])
USUAL, GAIN = np.array([-0.8, -0.4, -0.1, 0.2, 0.3]), np.array([0, 0.9, 1.2, 1.3, 1.4])
# Subjects have a lasting level, and a drift. Those at low levels are the likeliest to leave after a visit.
COVARIANCE = 1.3**2 + np.exp(-abs(TIMES[:, None] - TIMES) / 4)
LEAVING, GOOD = np.array([0.2, 0.12, 0.06, 0.03]), [2, 3]
ASSUMPTIONS = {
    "at random": "at_random",
    "jump to reference": "jump_to_reference",
    "copy reference": "copy_reference",
    "shift of -1.5": lfpt.Dropout(shift=-1.5),
    "lowest level": lfpt.Dropout(level=0),
}
# Tang (2018), table 3, by a multivariate probit model: the log odds ratio of a better state at week 6.
TANG = {"at random": 1.857, "copy reference": 1.612, "jump to reference": 1.454, "worst level": 0.852}
# The marginal proportional odds model of the multgee vignette, with its standard error.
ARTHRITIS = 0.512, 0.168


def run(study: Study) -> None:
    """One fit of each simulated trial serves every estimand."""
    simulated(study)
    schizophrenia(study)
    arthritis(study)


def simulated(study: Study, count: int = STUDIES) -> None:
    """Measures over time are at the last visit. The common odds ratio's errors are those of its logarithm."""
    truth = truths()
    table = study.repeat("estimands", count, partial(one_trial, truth))
    rows = []
    for (assumption, estimand), value in truth.items():
        error, held, width = (table[f"{assumption}: {estimand}: {x}"] for x in ("error", "held", "width"))
        figures = {"bias": error.mean(), "se": error.sem(), "sd": error.std(), "width": width.mean()}
        figures |= {"coverage": held.mean(), "its se": held.sem()}
        rows.append({"assumption": assumption, "estimand": estimand, "truth": value} | figures)
    study.table("simulated", rows)


def one_trial(truth: dict[tuple[str, str], float], seed: int) -> pd.Series:
    """Each estimate's error, whether its interval holds the truth, and its width."""
    generator, is_new = np.random.default_rng([1, seed]), np.arange(SUBJECTS) % 2
    latent, gone = subjects(generator, is_new)
    rows = pd.DataFrame({"subject": np.arange(SUBJECTS).repeat(len(TIMES)), "time": np.tile(TIMES, SUBJECTS)})
    rows["arm"] = np.where(is_new, "new", "usual").repeat(len(TIMES))
    rows["response"] = np.where(gone, np.nan, np.digitize(latent, CUTS)).ravel()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = lfpt.fit(rows, varying="arm", family="cumulative", seed=seed, progress=False, **SAMPLING)
    found = {}
    for (assumption, estimand), value in truth.items():
        if estimand == "time_in of the new arm":
            table = fit.time_in(GOOD, at=ARMS[0])
        else:
            options = {"levels": GOOD} if estimand == "time_in" else {"times": TIMES[-1:]}
            table = fit.contrast(*ARMS, measure=estimand, dropout=ASSUMPTIONS[assumption], **options)
        scale = np.log if estimand == "common_odds_ratio" else np.asarray
        mean, lower, upper = scale(table[["mean", "lower", "upper"]].to_numpy()[0])
        # The mean of a ratio is above the ratio at its mean logarithm, which is near the interval's middle.
        centre = (lower + upper) / 2 if scale is np.log else mean
        figures = {"error": centre - scale(value), "held": holds(table, value).item(), "width": upper - lower}
        found |= {f"{assumption}: {estimand}: {name}": x for name, x in figures.items()}
    return pd.Series(found, dtype=float)


def subjects(generator: np.random.Generator, is_new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By subject and visit: the latent response, which the cuts make a level, and whether they have left."""
    shape = len(is_new), len(TIMES)
    latent = USUAL + np.outer(is_new, GAIN) + generator.logistic(size=shape)
    latent += generator.standard_normal(shape) @ np.linalg.cholesky(COVARIANCE).T
    leaves = generator.random(shape) < LEAVING[np.digitize(latent, CUTS)]
    return latent, leaves.cumsum(axis=1) > leaves


def truths() -> dict[tuple[str, str], float]:
    """By brute force, for each assumption and estimand."""
    generator = np.random.default_rng(0)
    (latent, gone), (other, _) = (subjects(generator, np.full(CROWD, arm)) for arm in (1, 0))
    new, usual = np.digitize(latent, CUTS), np.digitize(other, CUTS)
    later = {
        "at random": new,
        "jump to reference": np.digitize(latent - GAIN, CUTS),
        "copy reference": copied(generator, new, gone, usual),
        "shift of -1.5": np.digitize(latent - 1.5, CUTS),
        "lowest level": 0,
    }
    found, second = {}, shares(usual)
    for name, levels in later.items():
        first = shares(np.where(gone, levels, new))
        wins = (1 + np.sign(np.subtract.outer(*[range(len(CUTS) + 1)] * 2))) / 2
        found[name, "win_probability"] = first[-1] @ wins @ second[-1]
        found[name, "common_odds_ratio"] = common_odds_ratio(first[-1], second[-1])
        found[name, "time_in"] = np.trapezoid((first - second)[:, GOOD].sum(axis=1), TIMES)
    return found | {("at random", "time_in of the new arm"): np.trapezoid(shares(new)[:, GOOD].sum(1), TIMES)}


def copied(
    generator: np.random.Generator, new: np.ndarray, gone: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """For each dropout, the levels of a subject of the usual arm who began with the same ones."""
    found = new.copy()
    for visits in range(1, len(TIMES)):
        who, digits = np.flatnonzero(np.sum(~gone, axis=1) == visits), (len(CUTS) + 1) ** np.arange(visits)
        own, theirs = new[who, :visits] @ digits, usual[:, :visits] @ digits
        order = np.argsort(theirs)
        found[who] = usual[order[generator.integers(*np.searchsorted(theirs[order], [own, own + 1]))]]
    return found


def shares(levels: np.ndarray) -> np.ndarray:
    """By visit and level."""
    return np.array([np.bincount(x, minlength=len(CUTS) + 1) for x in levels.T]) / len(levels)


def common_odds_ratio(first: np.ndarray, second: np.ndarray) -> float:
    """That of two arms' shares, by a general optimiser."""

    def loss(values: np.ndarray) -> float:
        cuts = np.r_[-np.inf, np.cumsum([values[1], *np.exp(values[2:])]), np.inf]
        return -np.sum([first, second] * np.log(np.diff(special.expit(cuts - [[values[0]], [0]]))))

    return np.exp(optimize.minimize(loss, np.zeros(len(first))).x[0])


def schizophrenia(study: Study) -> None:
    """Week 6 under each assumption. Level 4 is the worst, so a better state is a lower one."""
    rows = cases.rows("schizophrenia").query("time in (0, 1, 3, 6)")
    fit, found = study.fit("schizophrenia", rows, varying="TxDrug", family="cumulative"), []
    for name, published in TANG.items():
        options = {"measure": "common_odds_ratio", "dropout": ASSUMPTIONS.get(name, lfpt.Dropout(level=4))}
        table = fit.contrast({"TxDrug": 1}, {"TxDrug": 0}, times=[6], **options)
        mean, upper, lower = -np.log(table[["mean", "lower", "upper"]].to_numpy()[0])
        found.append({"assumption": name, "Tang": published, "lfpt": mean, "lower": lower, "upper": upper})
    study.table("schizophrenia", found)


def arthritis(study: Study) -> None:
    """The common log odds ratio at each baseline level, over the visits, and its mean over the subjects."""
    rows = cases.rows("arthritis")
    fit = study.fit("arthritis", rows, covariates="C(trt) + C(baseline)", family="cumulative")
    counts, found = rows.groupby("baseline")["subject"].nunique(), []
    for level in counts.index:
        arms = ({"trt": trt, "baseline": level} for trt in (2, 1))
        found.append(np.log(fit.contrast(*arms, measure="common_odds_ratio", average=True).iloc[0, :3]))
    table = pd.DataFrame([*found, counts.to_numpy() @ pd.DataFrame(found) / counts.sum()])
    table.insert(0, "baseline", [*counts.index, "all"])
    study.table("arthritis", table.assign(published=ARTHRITIS[0], se=ARTHRITIS[1]))
