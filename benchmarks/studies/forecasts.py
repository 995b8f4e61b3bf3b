"""Forecasts of real subjects against a refit with their history, and how long one takes."""

import time

import numpy as np
import pandas as pd

import lfpt
from benchmarks import cases
from benchmarks.studies.fits import Study

# The options, and the time from which the known subjects' responses are their history.
CASES = {
    "valence": ({}, 50),
    "toenail": ({"varying": "treatment"}, 3),
    "schizophrenia": ({"varying": "TxDrug", "stages": "shared"}, 3),
}
SAMPLING = {"model": "paper", "chains": 2, "warmup": 400, "draws": 2_000}
SUBJECTS = 4


def run(study: Study) -> None:
    """The first few subjects are new, and the next few known. One fit with all their rows is the refit."""
    found = []
    for name, (options, cut) in CASES.items():
        rows, panel = cases.rows(name).dropna(subset="response"), cases.panel(name)
        options = options | SAMPLING | {"levels": panel.levels, "grid": panel.grid}
        ids = rows.loc[rows["time"] >= cut, "subject"].unique()
        new, known = rows["subject"].isin(ids[:SUBJECTS]), rows["subject"].isin(ids[SUBJECTS : 2 * SUBJECTS])
        hidden = new | known & (rows["time"] >= cut)
        whole = study.fit(name, rows, **options)
        part = study.fit(f"{name}-part", rows.assign(response=rows["response"].mask(hidden)), **options)
        for subject, history in rows[hidden].groupby("subject"):
            wanted = history.iloc[[0] * len(panel.grid)].assign(time=panel.grid)
            label = {"subject": "new" if subject in ids[:SUBJECTS] else subject}
            errors, seconds = compare(
                part, wanted.assign(**label), history.assign(**label), whole.predict(wanted)
            )
            found.append(
                {"data": name, "mean error": errors.mean(), "largest error": errors.max(), "seconds": seconds}
            )
    summary = {"mean error": "mean", "largest error": "max", "seconds": "max"}
    study.table("forecasts", pd.DataFrame(found).groupby("data", sort=False).agg(summary).reset_index())


def compare(
    fit: lfpt.Fit, rows: pd.DataFrame, history: pd.DataFrame, refit: pd.DataFrame
) -> tuple[np.ndarray, float]:
    """The errors, and the processor's seconds for a second call, which compiles nothing."""
    fit.predict(rows, history=history)
    started = time.process_time()
    forecast = fit.predict(rows, history=history)
    return np.abs(forecast.to_numpy() - refit.to_numpy()), time.process_time() - started
