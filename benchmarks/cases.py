"""The real data sets, which live beside the repository, with the priors of their reference posteriors."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lfpt

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PLANNED_MONTHS = np.array([0, 1, 2, 3, 6, 9, 12])
# The gamma prior of sigma2, as shape and rate, and the uniform prior of rho.
PRIORS = {
    "valence": ((2, 0.5), (3, 12)),
    "toenail": ((1, 0.05), (0.5, 24)),
    "madras": ((1, 0.05), (0.4, 22)),
    "amenorrhea": ((1, 0.05), (0.1, 6)),
}


def panel(name: str) -> lfpt.Panel:
    """A StudentLife response, or the data set of that name. Toenail visits are at their planned months."""
    if name in ("valence", "arousal", "arousal_score"):
        return lfpt.read(DATA / "studentlife.csv", subject="student", time="day", response=name)
    if name == "toenail":
        rows = pd.read_csv(DATA / "toenail.csv")
        rows["time"] = PLANNED_MONTHS[rows["visit"] - 1]
        return lfpt.read(rows, levels=["none or mild", "moderate or severe"])
    return lfpt.read(DATA / f"{name}.csv")


def priors(sigma2: tuple[float, float], rho: tuple[float, float]) -> Any:
    """These two priors. The others' defaults are those of the reference posteriors."""
    import numpyro.distributions as dist

    return lfpt.Priors(sigma2=dist.Gamma(*sigma2), rho=dist.Uniform(*rho))
