"""Held-out log scores on real data sets, with time alone, beside the paper's model, lme4 and mgcv."""

import warnings
from typing import Any

import pandas as pd

import lfpt
from benchmarks import cases
from benchmarks.studies.fits import Study
from lfpt.analysis.held_out import clustered_error

# The best of the lme4 and mgcv models on the same folds, where they were run.
REFERENCES = {
    "valence": -0.6085,
    "arousal": -0.6330,
    "toenail": -0.2991,
    "madras": -0.3536,
    "amenorrhea": -0.5272,
    "ohio": -0.4402,
    "arousal_score": -1.2799,
    "schizophrenia": -1.0706,
    "arthritis": -1.1641,
    "pbcseq_edema": -0.5109,
    "ema_fried_worry": -0.9467,
    "housing": None,
    "inhaler": None,
}
# Predictions settle long before the hyperparameters do, so these runs are much shorter than a default fit.
SAMPLING = {"chains": 2, "warmup": 300, "draws": 500}


def run(study: Study) -> None:
    """A row for each data set. The paper's model has separate stages and, if ordinal, shared ones too."""
    rows = []
    for name, peer in REFERENCES.items():
        scores = held_out(study, name, "default")
        paper = {
            stages: held_out(study, name, stages, model="paper", stages=stages)["log_score"]
            for stages in ("separate", "shared")[: 1 + cases.panel(name).is_ordinal]
        }
        gains = scores["log_score"] - max(paper.values(), key=pd.Series.mean)
        row = {"data": name, "default": scores["log_score"].mean()} | {k: x.mean() for k, x in paper.items()}
        rows.append(
            row | {"gain": gains.mean(), "se": clustered_error(gains, scores["subject"]), "peer": peer}
        )
    study.table("scores", rows)


def held_out(study: Study, name: str, label: str, **options: Any) -> pd.DataFrame:
    """Each response's subject and log score, on the folds that the data set comes with."""

    def validate() -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lfpt.ConvergenceWarning)
            options.update(SAMPLING, folds=cases.rows(name)["fold"], progress=False)
            return lfpt.cross_validate(cases.panel(name), **options).rows[["subject", "log_score"]]

    return study.frame(f"{name}-{label}", validate)
