"""The default's bands on truths that are not its model, beside the plain shares; and its checks."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import lfpt
from benchmarks.studies.fits import Study
from benchmarks.studies.trials import holds
from benchmarks.truths import TRUTHS

STUDIES = 40
BANDS = "pointwise", "simultaneous"
SAMPLING = {"chains": 1, "warmup": 150, "draws": 350}
# The label of each row, with its truth and its options.
ROWS: dict[str, tuple[str, dict[str, Any]]] = {name: (name, {}) for name in TRUTHS}
PAPER = {"weekends by the paper's model": ("weekends", {"model": "paper"})}


def run(study: Study) -> None:
    """A row for each truth, one for them all, and one for the paper's model."""
    found = {label: results(study, label) for label in ROWS | PAPER}
    found["all"] = pd.concat([found[label] for label in ROWS])
    table = pd.DataFrame({label: each.mean() for label, each in found.items()}).T
    table.insert(0, "rmse ratio", table["rmse"] / table["plain rmse"])
    study.table("honesty", table.rename_axis("truth").reset_index())


def results(study: Study, label: str, count: int = STUDIES) -> pd.DataFrame:
    """A row for each study."""
    name, options = (ROWS | PAPER)[label]
    return study.repeat(label, count, partial(one_study, name, **options))


def one_study(name: str, seed: int, **options: Any) -> pd.Series:
    """Figures of an ordinal response are means over its levels."""
    truth = TRUTHS[name]
    rows, (shares, neighbours) = truth.rows(seed), truth.facts
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = lfpt.fit(rows, seed=seed, progress=False, **SAMPLING, **options)
    shown, middle = fit.panel.shown, len(truth.times) // 3
    true = shares[:, shown].ravel()
    each, whole = (fit.curves(band=x).query("level in @shown", local_dict={"shown": shown}) for x in BANDS)
    plain = pd.get_dummies(rows["response"], dtype=float)[shown].groupby(rows["time"])
    share, error = (x.to_numpy().ravel() for x in (plain.mean(), plain.sem()))
    pairs = fit.correlation(times=truth.times[middle : middle + 2]).query("time1 < time2")
    return pd.Series(
        {
            "band holds": holds(each, true).mean(),
            "whole band holds": holds(whole, true).groupby(whole["level"]).all().mean(),
            "width": np.mean(each["upper"] - each["lower"]),
            "plain width": np.mean(2 * 1.96 * error),
            "plain holds": np.mean(np.abs(share - true) <= 1.96 * error),
            "rmse": np.sqrt(np.mean((each["mean"] - true) ** 2)),
            "plain rmse": np.sqrt(np.mean((share - true) ** 2)),
            "correlation error": pairs["mean"].item() - neighbours[middle],
            "a check fails": not fit.checks()["passed"].all(),
        },
        dtype=float,
    )
