"""False alarms where clinics are randomised whole, and real clustered data on the default settings."""

import warnings

import pandas as pd
from scipy import stats

import lfpt
from benchmarks import cases
from benchmarks.studies.fits import Study
from benchmarks.trial_truths import clinics
from lfpt.analysis.contrasts import Contrast
from lfpt.analysis.diagnostics import extremes

STUDIES = 100
SAMPLING = {"chains": 1, "warmup": 150, "draws": 500}
ARMS = {"arm": "new"}, {"arm": "usual"}
REAL = {
    "smoke_onset": {"absorbing": 1, "cluster": ["school", "class"], "covariates": "SexMale + cc + tv"},
    "antidepressant": {"cluster": "site", "varying": "THERAPY"},
}


def run(study: Study) -> None:
    """One table for each."""
    false_alarms(study)
    fits = {name: study.fit(name, cases.rows(name), **options) for name, options in REAL.items()}
    rows = [
        {"data": name, "iterations": fit._posterior.settings.iterations} | extremes(fit.summary())
        for name, fit in fits.items()
    ]
    study.table("real clusters", rows)


def false_alarms(study: Study) -> None:
    """Of the difference averaged over time, beside a t interval on the clinics' means."""
    means = study.repeat("clinics", STUDIES, one_study).mean()
    study.table("clinics", [{**means, "width ratio": means["width"] / means["t width"]}])


def one_study(seed: int) -> pd.Series:
    """The report's test of no difference at all is counted too."""
    rows = clinics(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = lfpt.fit(rows, varying="arm", cluster="site", seed=seed, progress=False, **SAMPLING)
    found = fit.contrast(*ARMS, average=True).iloc[-1]
    means = rows.groupby(["arm", "site"])["response"].mean()
    low, high = stats.ttest_ind(means["new"], means["usual"]).confidence_interval()
    return pd.Series(
        {
            "false alarm": not found["lower"] <= 0 <= found["upper"],
            "t false alarm": not low <= 0 <= high,
            "report's false alarm": Contrast.between(fit._posterior, *ARMS, "population", None).p_none()
            < 0.05,
            "width": found["upper"] - found["lower"],
            "t width": high - low,
            "a check fails": not fit.checks()["passed"].all(),
        },
        dtype=float,
    )
