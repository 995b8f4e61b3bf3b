"""Held-out responses with their scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfpt._util.messages import count
from lfpt.data.panel import Panel
from lfpt.posterior.cluster_curves import members

SCORES = ["log_score", "brier"]


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The result of `lfpt.cross_validate`. `lfpt.compare` takes several, and `lfpt.plots.calibration` one.

    Attributes:
        rows: The held-out responses, indexed by their row in the data: `fold`, `subject`, `time`, `response`,
            `log_score` (the log probability of the response) and `brier` (half the sum of squared errors
            over the levels, which for two levels is the usual Brier score).
        probabilities: For the same rows, a column for each level.
        folds: For each fold, the numbers of responses `fitted` and `held`, its mean scores, the fit's worst
            `r_hat` and least `ess`, and whether it `converged`.
        panel: The data.
    """

    rows: pd.DataFrame
    probabilities: pd.DataFrame
    folds: pd.DataFrame
    panel: Panel

    @property
    def scores(self) -> pd.DataFrame:
        """Each score's `mean` over the responses, and its standard error `se`.

        That takes subjects as the independent units, or any clusters if they make it larger.
        """
        units = units_of(self.panel, self.rows["subject"])
        errors = [largest_error(self.rows[name], units) for name in SCORES]
        return pd.DataFrame({"mean": self.rows[SCORES].mean(), "se": errors})

    @property
    def converged(self) -> bool:
        """Whether every fold's fit converged."""
        return bool(self.folds["converged"].all())

    def __repr__(self) -> str:
        head = f"{count(len(self.rows), 'held-out response')} in {count(len(self.folds), 'fold')}"
        verdict = "" if self.converged else ". NOT CONVERGED: see .folds"
        return f"{head}{verdict}\n{self.scores.to_string(float_format='{:.4f}'.format)}"


def units_of(panel: Panel, subjects: pd.Series | pd.Index) -> list[pd.Series]:
    """These subjects, and their cluster in each tier."""
    return [pd.Series(x) for x in (subjects, *members(panel)[panel.subjects.get_indexer(subjects)].T)]


def largest_error(values: pd.Series, units: list[pd.Series]) -> float:
    """That of a mean, whichever units are independent. Few clusters alone could give a tiny one by chance."""
    return max(clustered_error(values, each) for each in units if each.nunique() > 1 or each is units[0])


def clustered_error(values: pd.Series, subjects: pd.Series) -> float:
    """The standard error of a mean of responses, taking subjects as independent.

    A lone subject leaves no spread to measure: the mean is then no surer than it is large.
    """
    sums = (values - values.mean()).groupby(subjects.to_numpy()).sum()
    return float(np.sqrt(len(sums) * sums.var()) / len(values) if len(sums) > 1 else abs(values.mean()))
