"""Other kernels and priors for the paper's model, by their gain in held-out log score."""

from typing import Any

import numpyro.distributions as dist
import pandas as pd

import lfpt
from benchmarks import cases
from benchmarks.studies.fits import Study
from benchmarks.studies.held_out import REFERENCES, held_out
from lfpt.analysis.held_out import clustered_error

# The two sets with 128 grid points play no part in the choice, and so serve as a check on it.
NAMES = list(REFERENCES)[:9]


def candidates(window: float) -> dict[str, dict[str, Any]]:
    """The first is the base. Each of the others changes the kernel or one prior."""
    priors = {
        "sigma2 below 10": lfpt.Priors(sigma2=dist.Gamma(2, 0.5)),
        "rho short": lfpt.Priors(rho=dist.Uniform(window / 24, window / 6)),
        "nu from 3": lfpt.Priors(nu=dist.Uniform(3, 30)),
    }
    kernels = {text: {"kernel": text} for text in ("Matern52", "Constant+Matern52", "Constant+Matern12")}
    return kernels | {label: {"kernel": "Matern52", "priors": each} for label, each in priors.items()}


def run(study: Study) -> None:
    """Ordinal responses have shared stages here."""
    rows = []
    for name in NAMES:
        panel = cases.panel(name)
        stages = "shared" if panel.is_ordinal else "separate"
        found = {
            label: held_out(study, name, label, stages=stages, **options)
            for label, options in candidates(panel.window).items()
        }
        base = next(iter(found.values()))
        for label, scores in found.items():
            gaps = scores["log_score"] - base["log_score"]
            rows.append(
                {
                    "data": name,
                    "model": label,
                    "gain": gaps.mean(),
                    "se": clustered_error(gaps, base["subject"]),
                }
            )
    study.table("gains", rows)
    study.table(
        "mean gains",
        pd.DataFrame(rows).groupby("model", sort=False)["gain"].agg(["mean", "min"]).reset_index(),
    )
