"""Held-out log scores on eleven real data sets, with time alone, beside lme4 and mgcv.

The default model runs with separate stages and, for an ordinal response, with shared ones.
"""

import warnings
from typing import Any

import pandas as pd

import lfpt
from benchmarks import cases
from benchmarks.studies.fits import Study
from lfpt.analysis.held_out import clustered_error

# The best of the lme4 and mgcv models on the same folds, and a first implementation of the paper's model.
REFERENCES = {
    "valence": (-0.6085, -0.6064),
    "arousal": (-0.6330, -0.6314),
    "toenail": (-0.2991, -0.2442),
    "madras": (-0.3536, -0.3371),
    "amenorrhea": (-0.5272, -0.5099),
    "ohio": (-0.4402, -0.3527),
    "arousal_score": (-1.2799, -1.2807),
    "schizophrenia": (-1.0706, -1.0598),
    "arthritis": (-1.1641, -1.2445),
    "pbcseq_edema": (-0.5109, None),
    "ema_fried_worry": (-0.9467, None),
}
# Predictions settle long before the hyperparameters do, so these runs are much shorter than a default fit.
SAMPLING = {"chains": 2, "warmup": 300, "draws": 500}


def run(study: Study) -> None:
    """A row for each data set and choice of stages."""
    rows = []
    for name, (peer, first) in REFERENCES.items():
        for stages in ("separate", "shared")[: 1 + cases.panel(name).is_ordinal]:
            scores = held_out(study, name, "default", stages=stages)
            mean, error = scores["log_score"].mean(), clustered_error(scores["log_score"], scores["subject"])
            rows.append(
                {"data": name, "stages": stages, "lfpt": mean, "se": error, "peer": peer, "first": first}
            )
    study.table("scores", pd.DataFrame(rows).eval("lead = lfpt - peer"))


def held_out(study: Study, name: str, label: str, stages: str, **options: Any) -> pd.DataFrame:
    """Each response's subject and log score, on the folds that the data set comes with."""

    def validate() -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lfpt.ConvergenceWarning)
            options.update(SAMPLING, folds=cases.rows(name)["fold"], stages=stages, progress=False)
            return lfpt.cross_validate(cases.panel(name), **options).rows[["subject", "log_score"]]

    return study.frame(f"{name}-{stages}-{label}", validate)
