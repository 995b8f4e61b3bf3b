"""The real data sets, which live beside the repository, with the priors of their reference posteriors."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lfpt

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PLANNED_MONTHS = np.array([0, 1, 2, 3, 6, 9, 12])
TOENAIL_LEVELS = ["none or mild", "moderate or severe"]
# The gamma prior of sigma2, as shape and rate, and the uniform prior of rho.
PRIORS = {
    "valence": ((2, 0.5), (3, 12)),
    "toenail": ((1, 0.05), (0.5, 24)),
    "madras": ((1, 0.05), (0.4, 22)),
    "amenorrhea": ((1, 0.05), (0.1, 6)),
}


def rows(name: str, planned: bool = True) -> pd.DataFrame:
    """A StudentLife response, or the data set of that name. Toenail visits may be at their planned months."""
    if name in ("valence", "arousal", "arousal_score"):
        table = pd.read_csv(DATA / "studentlife.csv")
        return table.rename(columns={"student": "subject", "day": "time", name: "response"})
    table = pd.read_csv(DATA / f"{name}.csv")
    return table.assign(time=PLANNED_MONTHS[table["visit"] - 1]) if name == "toenail" and planned else table


def panel(name: str, planned: bool = True, **options: Any) -> lfpt.Panel:
    """Those rows, read."""
    levels = TOENAIL_LEVELS if name == "toenail" else None
    return lfpt.read(rows(name, planned), levels=levels, **options)


def priors(sigma2: tuple[float, float], rho: tuple[float, float]) -> Any:
    """These two priors. The others' defaults are those of the reference posteriors."""
    import numpyro.distributions as dist

    return lfpt.Priors(sigma2=dist.Gamma(*sigma2), rho=dist.Uniform(*rho))
