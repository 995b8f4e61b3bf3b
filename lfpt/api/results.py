"""`Fit`: a posterior's answers, with its figure, its report, its file and more of its draws."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lfpt.analysis import verdict
from lfpt.analysis.answers import Answers
from lfpt.analysis.curves import Kind
from lfpt.analysis.intervals import Band
from lfpt.analysis.misfit import MisfitWarning
from lfpt.analysis.misfit_advice import misfit_message
from lfpt.api import running
from lfpt.api.driving import keeping_draws

# A fit does not wait for Matplotlib, ArviZ, xarray or HDF5: the methods that need them import them.
if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Answers):
    """A fitted model, from `lfpt.fit` or `lfpt.load`. Print it to see whether to trust it.

    Examples:
        The other examples of this reference go on from this one.

        >>> import lfpt
        >>> rows = lfpt.simulate.trial_study(subjects=40).rows
        >>> fit = lfpt.fit(rows, varying="arm")
    """

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` under 0.23, an `xarray.DataTree` under 1.x.

        `log_likelihood`, `prior` and the two predictive groups are computed when their values are first read.
        """
        from lfpt._util.arviz_versions import container
        from lfpt.io.arviz_groups import derived_groups, stored_groups

        return container(stored_groups(self._posterior) | derived_groups(self._posterior))

    def plot(
        self,
        kind: Kind = "population",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        prob: float = 0.95,
        band: Band = "pointwise",
        events: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `curves`.

        Args:
            kind, times, subjects, at, prob, band, events, ax: As for `lfpt.plots.curves`.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot(events={"Follow-up": (6, 12)})
        """
        from lfpt import plots

        return plots.curves(
            self, kind, times=times, subjects=subjects, at=at, prob=prob, band=band, events=events, ax=ax
        )

    def report(
        self, path: str | os.PathLike[str], *, events: Any = None, reference: Mapping[str, Any] | None = None
    ) -> None:
        """Write one self-contained HTML page, in plain words.

        A fit with arms, the values of a discrete covariate that subjects keep to, gets a trial's page: the
        arms' shares, the estimands, who dropped out, and how much that could matter.

        Args:
            path: The file, which replaces any of that name.
            events: Times to shade, as for `lfpt.plots.curves`.
            reference: The arm with which the others are compared, such as `{"arm": "usual"}`. By default
                it is the one whose label has a word like "placebo", "control" or "usual", or else the first.

        Returns:
            None.

        Examples:
            >>> fit.report("report.html")
        """
        from lfpt.report.comparisons import Trial
        from lfpt.report.page import write_report

        write_report(self, Path(path).expanduser(), events, Trial.of(self, reference))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `lfpt.load` and ArviZ open.

        Args:
            path: The file, which replaces any of that name.

        Returns:
            None.

        Examples:
            >>> fit.save("fit.nc")
        """
        from lfpt.io.saved_file import write_posterior

        write_posterior(self._posterior, Path(path).expanduser())

    def extend(
        self,
        draws: int | None = None,
        *,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        devices: Sequence[Any] | None = None,
        shards: int = 1,
    ) -> "Fit":
        """Draw more, in place. It works after `lfpt.load` and after Ctrl-C too.

        Args:
            draws: Further iterations of each chain. None goes on until converged, and first doubles a run
                that has converged already.
            progress, checkpoint, devices, shards: As for `lfpt.fit`.

        Returns:
            This fit.

        Examples:
            >>> fit.extend(100) is fit
            True
        """
        options = {"progress": progress, "devices": devices, "shards": shards}
        posterior = keeping_draws(lambda: running.extended(self._posterior, draws, checkpoint, **options))
        vars(self).clear()  # Of what was computed from the earlier draws.
        self._posterior = posterior
        self._warn(stacklevel=3)
        return self

    def _warn(self, stacklevel: int) -> None:
        for warning in *self._lag_warnings(), *self._misfit_warnings():
            warnings.warn(warning, stacklevel=stacklevel)

    def _lag_warnings(self) -> list[Warning]:
        message = verdict.lag_message(self._posterior, self._diagnostics)
        return [running.ConvergenceWarning(message)] if message else []

    def _misfit_warnings(self) -> list[Warning]:
        message = misfit_message(self._posterior, self._checks)
        return [MisfitWarning(message)] if message else []
