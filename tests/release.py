"""Fits of each sampler and each kind of model, and every answer, through the public names alone.

`python -m tests.release FOLDER` records them. `saved/release/` has what the release a21ad4e gave.
"""

import dataclasses
import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import lfpt

RUN = {"chains": 2, "warmup": 3, "draws": 40, "seed": 7, "progress": False}
PRIORS = {
    "mu0": dist.Normal(0.3, 1),
    "sigma2": dist.Gamma(4, 2),
    "rho": dist.Uniform(1, 6),
    "nu": dist.Uniform(5, 12),
    "noise": dist.InverseGamma(6, 3),
}
EFFECTS = {"covariates": "age", "varying": "arm"}
# The number of levels, how often each row is repeated, and the options for reading and for fitting.
CASES = {
    "gibbs": (2, 4, {}, {"sampler": "gibbs"}),
    "gibbs-separate": (3, 1, EFFECTS, {"sampler": "gibbs", "trend": "spline"}),
    "gibbs-shared": (3, 1, {}, {"sampler": "gibbs", "stages": "shared", "model": "constant_mean"}),
    "hybrid": (2, 1, {}, {"sampler": "hybrid"}),
    "hybrid-separate": (3, 1, {}, {"sampler": "hybrid", "model": "constant_mean"}),
    "hybrid-shared": (
        4,
        1,
        EFFECTS,
        {"sampler": "hybrid", "stages": "shared", "trend": "linear", "kernel": "Constant + Matern32"},
    ),
    "paper": (3, 1, {}, {"sampler": "paper"}),
    "nuts": (3, 1, {"covariates": "age"}, {"sampler": "nuts"}),
    "nuts-parametric": (2, 1, {}, {"model": "parametric_covariance"}),
    "nuts-glmm": (3, 1, {}, {"model": "glmm", "knots": 1, "stages": "shared"}),
}
HALF_FINISHED = "gibbs-separate"
OFF_GRID = [1.0, 1.5, 9.0]


def rows_of(case):
    """Five subjects at four times. No random numbers are used, so that no version of NumPy changes them."""
    n_levels, repeats = CASES[case][:2]
    place = np.arange(20 * repeats)
    subject, visit = place // 4 % 5, place % 4
    rows = {
        "subject": subject,
        "time": np.array([0.0, 1.0, 2.0, 5.0])[visit],
        "response": (place**2 // 7 + subject) % n_levels,
        "arm": np.array(["new", "usual"])[subject % 2],
        "age": 20 + subject * 17 % 40,
    }
    return pd.DataFrame(rows).drop(index=[3, 9])


def fitted(case, **changes):
    _, _, reading, options = CASES[case]
    return lfpt.fit(rows_of(case), priors=lfpt.Priors(**PRIORS), **reading, **options, **RUN | changes)


def questions(case):
    """Each question by its name. Those that a model refuses are recorded as refused."""
    rows = rows_of(case)
    later = rows.iloc[[0, 5, 6]].assign(subject=[0, 1, 99], time=[1.5, 1.0, 6.0])
    crowd = rows.iloc[np.arange(70) % 10].assign(time=np.linspace(0.01, 6, 70))
    crowd.loc[crowd["subject"] == 2, "subject"] = 99
    history = rows.iloc[[0, 6]].assign(subject=[0, 99], time=[3.0, 2.0])
    arms, asked = ({"arm": "new"}, {"arm": "usual"}), {}
    for where, times in ("", None), (" off the grid", OFF_GRID):
        for kind in "population", "typical", "new_subject", "subjects":
            asked[kind + where] = lambda fit, kind=kind, times=times: fit.curves(kind, times=times)
        at = {"times": times}
        asked |= {
            "signal" + where: lambda fit, at=at: fit.signal(band="simultaneous", **at),
            "contrast" + where: lambda fit, at=at: fit.contrast(*arms, measure="odds_ratio", **at),
            "varying" + where: lambda fit, at=at: fit.effects("varying", **at),
            "Sigma" + where: lambda fit, at=at: fit.covariance("unstructured", **at),
            "correlation" + where: lambda fit, at=at: fit.correlation("polychoric", **at),
            "moments" + where: lambda fit, at=at: pd.concat(fit.moments(**at)),
            "joint" + where: lambda fit, times=times: fit.joint_probability(1, times or [0, 5]),
        }
    return asked | {
        "summary": lambda fit: fit.summary().iloc[:, :4],
        "student_t": lambda fit: fit.curves("subjects", times=OFF_GRID, method="student_t"),
        "draws": lambda fit: fit.curve_draws("new_subject")[:, :3],
        "effects": lambda fit: fit.effects(),
        "kernel": lambda fit: fit.covariance(lags=[0, 2]),
        "range": lambda fit: fit.practical_range(),
        "components": lambda fit: fit.components(2),
        "approximate": lambda fit: pd.concat(fit.approximate_moments()),
        "subjects' moments": lambda fit: pd.concat(fit.moments("subjects", subjects=[1])),
        "predict": lambda fit: fit.predict(rows.assign(subject=rows["subject"] + 1), prob=0.9),
        "predict off the grid": lambda fit: fit.predict(later.iloc[:2], prob=0.9),
        "predict strangers off the grid": lambda fit: fit.predict(later.iloc[2:], prob=0.9),
        "predict many off the grid": lambda fit: fit.predict(crowd, prob=0.9),
        "forecast off the grid": lambda fit: fit.predict(later, history=history, prob=0.9),
        "scores": lambda fit: pd.Series(fit.scores()),
        "loo": lambda fit: fit.loo("observation")["elpd"],
        "loo by subject": lambda fit: fit.loo("subject")["elpd"],
        "log likelihood": lambda fit: fit.idata.log_likelihood["response"][:, :2],
        "replicates": lambda fit: fit.idata.posterior_predictive["response"][:, :2],
    }


def answer(fit, question):
    """An answer's numbers as one flat array, which is empty for a refusal."""
    try:
        found = question(fit)
    except lfpt.DataError:
        return np.empty(0)
    return np.ravel(np.asarray(found.select_dtypes("number") if isinstance(found, pd.DataFrame) else found))


def draws_of(fit, kept):
    """These draws of each chain, of every quantity, as one flat array."""
    posterior = fit.idata.posterior
    return np.concatenate(
        [posterior[name][:, kept].to_numpy().ravel() for name in sorted(posterior.data_vars)]
    )


@dataclasses.dataclass
class _CtrlC:
    """A standard error at which Ctrl-C is pressed, as soon as the progress bar shows sampling."""

    is_pressed: bool = False

    def write(self, text):
        if "Sampling" in text and not self.is_pressed:
            self.is_pressed = True
            raise KeyboardInterrupt

    def flush(self):
        pass

    def isatty(self):
        return True


def record(folder):
    found = {}
    for case in CASES:
        fitted(case).save(folder / f"{case}.nc")
        fit = lfpt.load(folder / f"{case}.nc")
        (folder / f"{case}.txt").write_text(f"{fit}\n", "utf-8")
        found |= {f"{case}: {name}": answer(fit, each) for name, each in questions(case).items()}
    usual, sys.stderr = sys.stderr, _CtrlC()
    try:
        fitted(HALF_FINISHED, draws=100, checkpoint=folder / "checkpoint", progress=True)
    finally:
        sys.stderr = usual
    np.savez_compressed(folder / "answers.npz", **found)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    record(Path(sys.argv[1]))
