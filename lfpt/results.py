"""`Fit`: the answers that a user asks of a posterior."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from lfpt.data.panel import Panel
from lfpt.models.priors import Priors
from lfpt.plots.curves import plot_curves
from lfpt.plots.style import FIGURE_SIZE
from lfpt.posterior import curves, diagnostics, verdict
from lfpt.posterior.arviz_versions import container
from lfpt.posterior.groups import derived_groups, stored_groups
from lfpt.posterior.record import Record
from lfpt.posterior.storage import write_record


class Fit:
    """A fitted model, from `lfpt.fit` or `lfpt.load`. Print it to see whether to trust it."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def panel(self) -> Panel:
        """The data as they were read."""
        return self._record.panel

    @property
    def priors(self) -> Priors:
        """The priors that were used, defaults included."""
        return self._record.priors

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` under 0.23, an `xarray.DataTree` under 1.x.

        `log_likelihood`, `posterior_predictive` and `prior` are computed when their values are first read.
        """
        return container(stored_groups(self._record) | derived_groups(self._record))

    @property
    def converged(self) -> bool:
        """Whether R-hat is below 1.01 and bulk and tail ESS are 400 or more, on every row of `summary()`."""
        return diagnostics.lagging(self._diagnostics).empty

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, equal-tailed intervals, R-hat and ESS of the hyperparameters, `mu` and `variance`.

        For an ordinal response the first label in brackets is the stage, and a positive logit means
        stopping at that level rather than going higher.
        """
        estimates = diagnostics.summarise(self._record.draws, self.panel, curves.tail_quantiles(prob))
        return pd.concat([estimates, self._diagnostics], axis=1)

    def curves(self, kind: str = "population", *, subjects: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """Each level's probability at each grid time: [`subject`,] `time`, `level`, `mean`, `lower`, `upper`.

        Args:
            kind: "population" (the share of people), "typical" (the median subject),
                "new_subject" (one more person) or "subjects" (each person in the data).
            subjects: For the kind "subjects", a label or a list of labels. All by default.
            prob: The probability inside the equal-tailed, pointwise interval.
        """
        return curves.curve_table(self._record, kind, subjects, prob)

    def curve_draws(self, kind: str = "population", *, subjects: Any = None) -> xr.DataArray:
        """The draws behind `curves`, over `chain`, `draw`, [`subject`,] `time` and `level`."""
        return curves.curve_draws(self._record, kind, subjects)

    def plot(
        self, kind: str = "population", *, subjects: Any = None, prob: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw `curves` on `ax`, or on a new figure, and return the axes."""
        table = self.curves(kind, subjects=subjects, prob=prob)
        if ax is None:
            import matplotlib.pyplot as plt  # Choosing a backend is left until a window may be wanted.

            _, ax = plt.subplots(figsize=FIGURE_SIZE, layout="constrained")
        return plot_curves(ax, table, self.panel, kind, prob, self.converged)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `lfpt.load` and ArviZ open. It replaces any file of that name."""
        write_record(self._record, Path(path).expanduser())

    def __repr__(self) -> str:
        return verdict.describe(self._record, self.summary())

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics.diagnose(self._record.draws, self.panel)
