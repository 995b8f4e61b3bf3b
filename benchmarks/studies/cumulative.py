"""The cumulative family's held-out log scores, with time alone, beside the other families'."""

from typing import Any

import pandas as pd

from benchmarks.studies.fits import Study
from benchmarks.studies.held_out import held_out
from lfpt.analysis.held_out import clustered_error

NAMES = "arthritis", "schizophrenia", "housing", "inhaler"
# By the labels of the `held_out` study.
OTHERS: dict[str, dict[str, Any]] = {
    "default": {},
    "separate": {"model": "paper", "stages": "separate"},
    "shared": {"model": "paper", "stages": "shared"},
}


def run(study: Study) -> None:
    """A row for each data set, with the gain over the best of the others."""
    rows = []
    for name in NAMES:
        scores = held_out(study, name, "cumulative", family="cumulative")
        others = {label: held_out(study, name, label, **x)["log_score"] for label, x in OTHERS.items()}
        gains = scores["log_score"] - max(others.values(), key=pd.Series.mean)
        row = {"data": name, "cumulative": scores["log_score"].mean()} | {
            k: x.mean() for k, x in others.items()
        }
        rows.append(row | {"gain": gains.mean(), "se": clustered_error(gains, scores["subject"])})
    study.table("scores", rows)
