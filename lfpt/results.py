"""`Fit`: the answers that a user asks of a posterior."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from lfpt import plots, running
from lfpt.data.messages import DataError, one_of
from lfpt.data.panel import Panel
from lfpt.models.priors import Priors
from lfpt.plots.report import write_report
from lfpt.posterior import contrasts, correlation, covariance, diagnostics, pairs, prediction, scores, verdict
from lfpt.posterior.arviz_versions import container
from lfpt.posterior.curves import Curves
from lfpt.posterior.groups import derived_groups, stored_groups
from lfpt.posterior.intervals import tail_quantiles
from lfpt.posterior.record import Record
from lfpt.posterior.requests import wanted_subjects, wanted_times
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

        `log_likelihood`, `prior` and the two predictive groups are computed when their values are first read.
        """
        return container(stored_groups(self._record) | derived_groups(self._record))

    @property
    def converged(self) -> bool:
        """Whether R-hat is below 1.01 and bulk and tail ESS are 400 or more, on every row of `summary()`."""
        return diagnostics.lagging(self._diagnostics).empty

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, equal-tailed intervals, R-hat and ESS of all but the subjects' curves.

        For an ordinal response the first label in brackets is the stage, and a positive logit means
        stopping at that level rather than going higher.
        """
        estimates = diagnostics.summarise(self._record.draws, self._record, tail_quantiles(prob))
        return pd.concat([estimates, self._diagnostics], axis=1)

    def curves(
        self,
        kind: str = "population",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        prob: float = 0.95,
        band: str = "pointwise",
        method: str = "exact",
    ) -> pd.DataFrame:
        """Each level's probability over time: [`subject`,] `time`, `level`, `mean`, `lower`, `upper`.

        Args:
            kind: "population" (the share of people), "typical" (the median subject),
                "new_subject" (one more person) or "subjects" (each person in the data).
            times: Any times, inside the window or past it. The grid by default. They come back ascending.
            subjects: For the kind "subjects", a label or a list of labels. All by default.
            at: Values for covariates, such as `{"treatment": "a"}`. The rest are averaged over the subjects,
                or for the kind "subjects" are each one's own.
            prob: The probability inside the band.
            band: "pointwise" holds each time's value with that probability, and "simultaneous" the values
                at all the times at once.
            method: How subjects' curves reach times off the grid: "exact" draws them jointly, and
                "student_t" draws each alone, by the paper's rule. One curve has the same law under both.
        """
        return Curves.asked(self._record, kind, times, subjects, method, at=at).table(prob, band)

    def curve_draws(
        self,
        kind: str = "population",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        method: str = "exact",
    ) -> xr.DataArray:
        """The draws behind `curves`, over `chain`, `draw`, [`subject`,] `time` and `level`."""
        return Curves.asked(self._record, kind, times, subjects, method, at=at).draws()

    def signal(
        self,
        kind: str = "subjects",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        prob: float = 0.95,
        band: str = "pointwise",
        method: str = "exact",
    ) -> pd.DataFrame:
        """Like `curves`, for the logits: `Z` of "subjects" or of a "new_subject", or `mu` for "typical".

        Effects and thresholds are included. An ordinal response has a `stage` column, and a positive logit
        means stopping at that level.
        """
        return Curves.asked(self._record, kind, times, subjects, method, True, at).table(prob, band)

    def signal_draws(
        self,
        kind: str = "subjects",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        method: str = "exact",
    ) -> xr.DataArray:
        """The draws behind `signal`, over `chain`, `draw`, [`subject`,] `time` and [`stage`]."""
        return Curves.asked(self._record, kind, times, subjects, method, True, at).draws()

    def contrast(
        self,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        *,
        measure: str = "difference",
        cumulative: bool = False,
        average: bool = False,
        kind: str = "population",
        times: Any = None,
        prob: float = 0.95,
        band: str = "pointwise",
    ) -> pd.DataFrame:
        """The curves at the setting `a` less those at `b`, in the columns of `curves` and then `p_positive`.

        That is the probability that the level is more likely under `a`.

        Args:
            a, b: Values for covariates, such as `{"treatment": "new"}`. The rest are averaged over.
            measure: The risk "difference", the risk "ratio" or the "odds_ratio".
            cumulative: Whether each level stands for "this level or above". The lowest is then left out.
            average: Whether to average over the span of the times, and give no `time` column.
                Ratios are averaged as logarithms.
            kind: "population" or "typical".
            times, prob, band: As for `curves`.
        """
        contrasts.check_options(measure, prob, band)
        found = contrasts.Contrast.between(self._record, a, b, kind, times)
        return found.table(measure, bool(cumulative), bool(average), prob, band)

    def effects(
        self, kind: str = "constant", *, times: Any = None, prob: float = 0.95, band: str = "pointwise"
    ) -> pd.DataFrame:
        """The effect of one unit of each `covariate` on a subject's logit, by [`stage`], with `p_positive`.

        The kind "constant" averages a varying effect over the grid, and "varying" gives it by `time`.
        For an ordinal response, a positive effect means stopping at a lower level.
        """
        contrasts.check_options("difference", prob, band)
        if one_of("kind", kind, ("constant", "varying")) == "varying":
            return contrasts.varying_table(self._record, wanted_times(self.panel, times), prob, band)
        if times is not None or band != "pointwise":
            raise DataError('times= and band= go with kind="varying".')
        return contrasts.constant_table(self._record, prob)

    def predict(
        self, rows: Any, *, history: Any = None, prob: float | None = None, method: str = "exact"
    ) -> pd.DataFrame:
        """Each level's probability for each row: a frame with the rows' index and a column for each level.

        Args:
            rows: A frame or a CSV file with the fit's subject, time and covariate columns. A subject who was
                fitted gets their own curve. Any other, or an empty one, gets the population's.
            history: Further observations, with all the fit's columns: a new subject's, or a fitted one's
                later ones. Each subject's rows are conditioned on their own, as a refit would.
            prob: Adds the interval of that subject's probability, in columns such as "good lower".
            method: As for `curves`.
        """
        return prediction.predict(self._record, rows, history, prob, method)

    def covariance(
        self, kind: str = "kernel", *, lags: Any = None, times: Any = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The covariance of a subject's logits, for each [`stage`], with `mean`, `lower` and `upper`.

        Args:
            kind: "kernel" is `Psi` by `lag`: the covariance about `mu0`, the trend's share included.
                "unstructured" is `Sigma` by `time1` and `time2`: the covariance about the mean curve.
            lags: For "kernel". 101 from 0 to the length of the window by default.
            times: For "unstructured". The grid by default.
        """
        tail_quantiles(prob)
        is_kernel = one_of("kind", kind, ("kernel", "unstructured")) == "kernel"
        if (times if is_kernel else lags) is not None:
            raise DataError('lags= goes with kind="kernel", and times= with kind="unstructured".')
        if is_kernel:
            return covariance.kernel_table(self._record, lags, prob)
        return covariance.sigma_table(self._record, wanted_times(self.panel, times), prob, False)

    def practical_range(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The lag at which the kernel's correlation falls to 0.05: [`stage`,] `mean`, `lower`, `upper`."""
        return covariance.range_table(self._record, prob)

    def components(self, count: int = 3, *, times: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """The principal components of `Sigma`: the main ways in which subjects' logits differ.

        There is a row for each [`stage`,] `component` and `time`. `mean`, `lower` and `upper` are the change
        in the logit for a score of one standard deviation. `share`, `share_lower` and `share_upper` are the
        component's share of the variance.
        """
        return covariance.component_table(self._record, count, wanted_times(self.panel, times), prob)

    def correlation(
        self,
        kind: str = "pearson",
        *,
        source: str = "model",
        times: Any = None,
        period: Any = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The correlation within a subject between `time1` and `time2`, with `mean`, `lower` and `upper`.

        Args:
            kind: "pearson" for the responses, as positions among the levels; "tetrachoric" or "polychoric"
                for normal variables behind them; or "signal" for each [`stage`]'s logits, from `Sigma`.
            source: "model", or "data" for the subjects who answered at both times, counted in `pairs`.
            times: The grid by default.
            period: For "data", a length of time such as a week, over whose repeats the pairs are pooled.
        """
        tail_quantiles(prob)
        if one_of("source", source, ("model", "data")) == "data":
            one_of("kind", kind, correlation.COEFFICIENTS)
            return correlation.data_correlation(self.panel, kind, times, period, prob)
        if period is not None:
            raise DataError('period= goes with source="data".')
        if one_of("kind", kind, [*correlation.COEFFICIENTS, "signal"]) == "signal":
            return covariance.sigma_table(self._record, wanted_times(self.panel, times), prob, True)
        return correlation.model_correlation(self._record, kind, wanted_times(self.panel, times), prob)

    def joint_probability(
        self, t1: Any, t2: Any, *, subjects: Any = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The chance that one subject gives `level1` at `t1` and `level2` at `t2`, which may be several.

        It is the population's, or else that of each of `subjects`. Where the times are the same, it is that
        of two separate responses. The columns are [`subject`,] `time1`, `time2`, `level1`, `level2`, `mean`,
        `lower` and `upper`.
        """
        tail_quantiles(prob)
        return pairs.joint_table(self._record, t1, t2, subjects, prob)

    def moments(
        self, kind: str = "population", *, times: Any = None, subjects: Any = None, prob: float = 0.95
    ) -> pairs.Moments:
        """The responses' exact `mean` and `covariance`, as two frames. Levels count as 0, 1, 2 and so on.

        The kind "subjects" is given each subject's curve (the paper's Proposition 1). Different times then
        have no covariance, and are not listed.
        """
        places = wanted_subjects(self.panel, one_of("kind", kind, ("population", "subjects")), subjects)
        if places is None:
            return pairs.population_moments(self._record, wanted_times(self.panel, times), prob, False)
        return pairs.subject_moments(self._record, wanted_times(self.panel, times), places, prob)

    def approximate_moments(self, *, times: Any = None, prob: float = 0.95) -> pairs.Moments:
        """The population's `moments` by a Taylor expansion (the paper's Proposition 2), for insight only.

        It needs `variance` well below 1, and otherwise can give probabilities outside 0 to 1.
        """
        return pairs.population_moments(self._record, wanted_times(self.panel, times), prob, True)

    def scores(self) -> dict[str, float]:
        """`G`, `P` and `CRPS` on the fitted responses; lower is better. Levels count as 0, 1, 2 and so on.

        `G` sums the squared errors of the predictive means, and `P` the predictive variances. `CRPS` is the
        mean ranked probability score, which for two levels is the Brier score.
        """
        return scores.totals(scores.row_scores(self._record))

    def loo(self, by: str = "subject") -> pd.DataFrame:
        """Each "subject"'s or "observation"'s `elpd`, the log probability were it left out, by PSIS.

        A subject's own curve is integrated out. An estimate whose `pareto_k` is above 0.7 is unreliable:
        `lfpt.cross_validate` refits instead.
        """
        panel = self.panel
        if one_of("by", by, ("subject", "observation")) == "observation":
            return scores.row_loo(self._record).set_index(pd.Index(panel.row, name="row"))
        return scores.subject_loo(self._record).set_index(
            panel.subjects[pd.unique(panel.subject)].rename("subject")
        )

    def plot(
        self,
        kind: str = "population",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        prob: float = 0.95,
        band: str = "pointwise",
        events: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `curves` on `ax`, or on a new figure, and return the axes. See `lfpt.plots.curves`."""
        return plots.curves(
            self, kind, times=times, subjects=subjects, at=at, prob=prob, band=band, events=events, ax=ax
        )

    def report(self, path: str | os.PathLike[str], *, events: Any = None) -> None:
        """Write one self-contained HTML page, in plain words. It replaces any file of that name."""
        write_report(self, Path(path).expanduser(), events)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `lfpt.load` and ArviZ open. It replaces any file of that name."""
        write_record(self._record, Path(path).expanduser())

    def extend(
        self,
        draws: int | None = None,
        *,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        devices: Sequence[Any] | None = None,
        shards: int = 1,
    ) -> "Fit":
        """Draw more, in place, and return this fit. It works after `lfpt.load` and after Ctrl-C too.

        Args:
            draws: Further iterations of each chain. None goes on until converged, and first doubles a run
                that has converged already.
            progress, checkpoint, devices, shards: As for `lfpt.fit`.
        """
        options = {"progress": progress, "devices": devices, "shards": shards}
        record = running.keeping_draws(lambda: running.extended(self._record, draws, checkpoint, **options))
        vars(self).clear()  # Of what was computed from the earlier draws.
        self._record = record
        self._warn_if_lagging(stacklevel=3)
        return self

    def _warn_if_lagging(self, stacklevel: int) -> None:
        if message := verdict.lag_message(self._record, self._diagnostics):
            warnings.warn(message, running.ConvergenceWarning, stacklevel=stacklevel)

    def __repr__(self) -> str:
        return verdict.describe(self._record, self.summary())

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics.diagnose(self._record.draws, self._record)
