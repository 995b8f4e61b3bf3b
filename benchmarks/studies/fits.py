"""The studies' priors, and their fits, which are saved so that tables can be remade without sampling."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpyro.distributions as dist
import pandas as pd
from matplotlib.figure import Figure

import lfpt

# The paper omits most of these. They are from its authors' scripts.
MEAN_PRIORS = lfpt.Priors(
    noise=dist.InverseGamma(2, 0.1), sigma2=dist.Gamma(4, 4), rho=dist.Uniform(0.1, 2), nu=dist.Uniform(4, 20)
)
COVARIANCE_PRIORS = lfpt.Priors(
    noise=dist.InverseGamma(0.4, 1), sigma2=dist.Gamma(5, 10), rho=dist.Uniform(2, 4), nu=dist.Uniform(5, 20)
)
STUDENTLIFE_PRIORS = lfpt.Priors(sigma2=dist.Gamma(4, 40), rho=dist.Uniform(3, 12))


@dataclass(frozen=True)
class Study:
    """Where a study's fits, tables and figures go."""

    folder: Path
    reuse: bool = False

    def fit(self, name: str, data: Any, **options: Any) -> lfpt.Fit:
        """Fit until converged, or load the saved fit of this name. One that did not converge is announced."""
        path = self.folder / f"{name}.nc"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            if self.reuse and path.exists():
                result = lfpt.load(path)
            else:
                result = lfpt.fit(data, progress=False, **options)
                result.save(path)
        print(f"{name}: {'converged' if result.converged else 'NOT CONVERGED'}", file=sys.stderr, flush=True)
        return result

    def repeat(self, name: str, count: int, trial: Callable[[int], pd.Series]) -> pd.DataFrame:
        """A row for each of the seeds from 0. Rows are saved as they come, so a run can be taken up again."""
        path = self.folder / f"{name.replace(' ', '-')}-trials.csv"
        rows = [row for _, row in pd.read_csv(path).iterrows()] if self.reuse and path.exists() else []
        for seed in range(len(rows), count):
            rows.append(trial(seed))
            pd.DataFrame(rows).to_csv(path, index=False)
        return pd.DataFrame(rows[:count])

    def frame(self, name: str, make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """Make a frame and save it, or load the saved one of this name."""
        path = self.folder / f"{name.replace(' ', '-')}.csv"
        if not (self.reuse and path.exists()):
            make().to_csv(path, index=False)
        return pd.read_csv(path)

    def table(self, name: str, rows: Any) -> None:
        """Print a table and save it."""
        table = pd.DataFrame(rows)
        table.to_csv(self.folder / f"{name}.csv", index=False)
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        """Save a figure."""
        figure.savefig(self.folder / f"{name}.png", dpi=110)


def interval(draws: Any, digits: int = 2) -> str:
    """The mean of some draws, and their middle 95%."""
    lower, upper = pd.Series(draws).quantile([0.025, 0.975])
    return f"{draws.mean():.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"
