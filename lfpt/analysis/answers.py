"""`Answers`: the questions that a `Fit` answers, each handed to the module that knows it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import pandas as pd
import xarray as xr

from lfpt._util.messages import DataError, one_of
from lfpt.analysis import contrasts, correlation, covariance, diagnostics, pairs, prediction, scores, verdict
from lfpt.analysis.contrasts import ContrastKind, Measure
from lfpt.analysis.correlation import Coefficient
from lfpt.analysis.curves import Curves, Kind, SignalKind
from lfpt.analysis.intervals import Band, tail_quantiles
from lfpt.data.panel import Panel
from lfpt.models.priors import NAMED, Priors, public_priors
from lfpt.posterior.draws import Posterior
from lfpt.posterior.latent_curves import Method
from lfpt.posterior.requests import wanted_subjects, wanted_times

Unit = Literal["subject", "observation"]
Source = Literal["model", "data"]


class Answers:
    """All of a `Fit` that figures and the report need."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    @property
    def panel(self) -> Panel:
        """The data as they were read."""
        return self._posterior.panel

    @property
    def priors(self) -> Priors:
        """The priors that were used, defaults included."""
        settable = (*NAMED, *self._posterior.kernel._parameters)
        return public_priors({name: x for name, x in self._posterior.priors.items() if name in settable})

    @property
    def converged(self) -> bool:
        """Whether R-hat is below 1.01 and bulk and tail ESS are 400 or more, on every row of `summary()`."""
        return diagnostics.lagging(self._diagnostics).empty

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, equal-tailed intervals, R-hat and ESS of all but the subjects' curves.

        For an ordinal response the first label in brackets is the stage, and a positive logit means
        stopping at that level rather than going higher.
        """
        estimates = diagnostics.summarise(self._posterior.draws, self._posterior, tail_quantiles(prob))
        return pd.concat([estimates, self._diagnostics], axis=1)

    def curves(
        self,
        kind: Kind = "population",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        prob: float = 0.95,
        band: Band = "pointwise",
        method: Method = "exact",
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
        return Curves.asked(self._posterior, kind, times, subjects, method, at).table(prob, band)

    def curve_draws(
        self,
        kind: Kind = "population",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        method: Method = "exact",
    ) -> xr.DataArray:
        """The draws behind `curves`, over `chain`, `draw`, [`subject`,] `time` and `level`."""
        return Curves.asked(self._posterior, kind, times, subjects, method, at).draws()

    def signal(
        self,
        kind: SignalKind = "subjects",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        prob: float = 0.95,
        band: Band = "pointwise",
        method: Method = "exact",
    ) -> pd.DataFrame:
        """Like `curves`, for the logits: `Z` of "subjects" or of a "new_subject", or `mu` for "typical".

        Effects and thresholds are included. An ordinal response has a `stage` column, and a positive logit
        means stopping at that level.
        """
        return Curves.asked(self._posterior, kind, times, subjects, method, at, True).table(prob, band)

    def signal_draws(
        self,
        kind: SignalKind = "subjects",
        *,
        times: Any = None,
        subjects: Any = None,
        at: Mapping[str, Any] | None = None,
        method: Method = "exact",
    ) -> xr.DataArray:
        """The draws behind `signal`, over `chain`, `draw`, [`subject`,] `time` and [`stage`]."""
        return Curves.asked(self._posterior, kind, times, subjects, method, at, True).draws()

    def contrast(
        self,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        *,
        measure: Measure = "difference",
        cumulative: bool = False,
        average: bool = False,
        kind: ContrastKind = "population",
        times: Any = None,
        prob: float = 0.95,
        band: Band = "pointwise",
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
        found = contrasts.Contrast.between(self._posterior, a, b, kind, times)
        return found.table(measure, bool(cumulative), bool(average), prob, band)

    def effects(
        self,
        kind: Literal["constant", "varying"] = "constant",
        *,
        times: Any = None,
        prob: float = 0.95,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """The effect of one unit of each `covariate` on a subject's logit, by [`stage`], with `p_positive`.

        The kind "constant" averages a varying effect over the grid, and "varying" gives it by `time`.
        For an ordinal response, a positive effect means stopping at a lower level.
        """
        contrasts.check_options("difference", prob, band)
        if one_of("kind", kind, ("constant", "varying")) == "varying":
            return contrasts.varying_table(self._posterior, wanted_times(self.panel, times), prob, band)
        if times is not None or band != "pointwise":
            raise DataError('times= and band= go with kind="varying".')
        return contrasts.constant_table(self._posterior, prob)

    def predict(
        self, rows: Any, *, history: Any = None, prob: float | None = None, method: Method = "exact"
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
        return prediction.predict(self._posterior, rows, history, prob, method)

    def covariance(
        self,
        kind: Literal["kernel", "unstructured"] = "kernel",
        *,
        lags: Any = None,
        times: Any = None,
        prob: float = 0.95,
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
            return covariance.kernel_table(self._posterior, lags, prob)
        return covariance.sigma_table(self._posterior, wanted_times(self.panel, times), prob, False)

    def practical_range(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The lag at which the kernel's correlation falls to 0.05: [`stage`,] `mean`, `lower`, `upper`."""
        return covariance.range_table(self._posterior, prob)

    def components(self, count: int = 3, *, times: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """The principal components of `Sigma`: the main ways in which subjects' logits differ.

        There is a row for each [`stage`,] `component` and `time`. `mean`, `lower` and `upper` are the change
        in the logit for a score of one standard deviation. `share`, `share_lower` and `share_upper` are the
        component's share of the variance.
        """
        return covariance.component_table(self._posterior, count, wanted_times(self.panel, times), prob)

    def correlation(
        self,
        kind: Coefficient | Literal["signal"] = "pearson",
        *,
        source: Source = "model",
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
        if one_of("source", source, Source) == "data":
            one_of("kind", kind, correlation.COEFFICIENTS)
            return correlation.data_correlation(self.panel, kind, times, period, prob)
        if period is not None:
            raise DataError('period= goes with source="data".')
        if one_of("kind", kind, [*correlation.COEFFICIENTS, "signal"]) == "signal":
            return covariance.sigma_table(self._posterior, wanted_times(self.panel, times), prob, True)
        return correlation.model_correlation(self._posterior, kind, wanted_times(self.panel, times), prob)

    def joint_probability(
        self, t1: Any, t2: Any, *, subjects: Any = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The chance that one subject gives `level1` at `t1` and `level2` at `t2`, which may be several.

        It is the population's, or else that of each of `subjects`. Where the times are the same, it is that
        of two separate responses. The columns are [`subject`,] `time1`, `time2`, `level1`, `level2`, `mean`,
        `lower` and `upper`.
        """
        tail_quantiles(prob)
        return pairs.joint_table(self._posterior, t1, t2, subjects, prob)

    def moments(
        self,
        kind: Literal["population", "subjects"] = "population",
        *,
        times: Any = None,
        subjects: Any = None,
        prob: float = 0.95,
    ) -> pairs.Moments:
        """The responses' exact `mean` and `covariance`, as two frames. Levels count as 0, 1, 2 and so on.

        The kind "subjects" is given each subject's curve (the paper's Proposition 1). Different times then
        have no covariance, and are not listed.
        """
        places = wanted_subjects(self.panel, one_of("kind", kind, ("population", "subjects")), subjects)
        if places is None:
            return pairs.population_moments(self._posterior, wanted_times(self.panel, times), prob, False)
        return pairs.subject_moments(self._posterior, wanted_times(self.panel, times), places, prob)

    def approximate_moments(self, *, times: Any = None, prob: float = 0.95) -> pairs.Moments:
        """The population's `moments` by a Taylor expansion (the paper's Proposition 2), for insight only.

        It needs `variance` well below 1, and otherwise can give probabilities outside 0 to 1.
        """
        return pairs.population_moments(self._posterior, wanted_times(self.panel, times), prob, True)

    def scores(self) -> dict[str, float]:
        """`G`, `P` and `CRPS` on the fitted responses; lower is better. Levels count as 0, 1, 2 and so on.

        `G` sums the squared errors of the predictive means, and `P` the predictive variances. `CRPS` is the
        mean ranked probability score, which for two levels is the Brier score.
        """
        return scores.totals(scores.row_scores(self._posterior))

    def loo(self, by: Unit = "subject") -> pd.DataFrame:
        """Each "subject"'s or "observation"'s `elpd`, the log probability were it left out, by PSIS.

        A subject's own curve is integrated out. An estimate whose `pareto_k` is above 0.7 is unreliable:
        `lfpt.cross_validate` refits instead.
        """
        panel = self.panel
        if one_of("by", by, Unit) == "observation":
            return scores.row_loo(self._posterior).set_index(pd.Index(panel.row, name="row"))
        return scores.subject_loo(self._posterior).set_index(
            panel.subjects[pd.unique(panel.subject)].rename("subject")
        )

    def __repr__(self) -> str:
        return verdict.describe(self._posterior, self.summary())

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics.diagnose(self._posterior.draws, self._posterior)
