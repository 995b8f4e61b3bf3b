"""`Answers`: the questions that a `Fit` answers, each handed to the module that knows it."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from lfpt._util.messages import DataError, one_of
from lfpt.analysis import (
    contrasts,
    correlation,
    covariance,
    diagnostics,
    misfit,
    pairs,
    prediction,
    scores,
    verdict,
)
from lfpt.analysis.cluster_effects import cluster_table
from lfpt.analysis.correlation import Coefficient
from lfpt.analysis.curves import Curves, Kind, SignalKind
from lfpt.analysis.estimands import Estimands
from lfpt.analysis.intervals import Band, tail_quantiles
from lfpt.analysis.parts import by_part, constant_effects
from lfpt.analysis.slope_tables import slope_table, spread_table
from lfpt.data.panel import Panel
from lfpt.models.kernel_choice import Absent
from lfpt.models.priors import NAMED, Priors, public_priors
from lfpt.posterior.draws import Posterior
from lfpt.posterior.latent_curves import Method
from lfpt.posterior.requests import wanted_subjects, wanted_times

if TYPE_CHECKING:
    import xarray as xr

Unit = Literal["subject", "observation"]
Source = Literal["model", "data"]
EffectKind = Literal["constant", "varying", "clusters", "slopes", "spread"]


class Answers(Estimands):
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

        For an ordinal response the first label in brackets is the stage. A positive logit means
        stopping at that level rather than going higher or, with `family="cumulative"`, being above it.

        Args:
            prob: The probability inside the intervals.

        Returns:
            A row for each quantity: `mean`, `sd`, `lower`, `upper`, `r_hat`, `ess_bulk` and `ess_tail`.

        Examples:
            >>> worst = fit.summary()["r_hat"].max()
        """
        estimates = diagnostics.summarise(self._posterior.draws, self._posterior, tail_quantiles(prob))
        return pd.concat([estimates, self._diagnostics], axis=1)

    def checks(self) -> pd.DataFrame:
        """Whether the model reproduces the data, judged by 300 studies of new subjects that it makes up.

        Every fit runs these, and gives a `MisfitWarning` if one fails. `print(fit)` says what to try.

        Returns:
            A row for each `check`: the share at each time, for everyone and in each `group` of a discrete
            covariate; the correlation at short and at long lags; and the share of subjects who never change.
            With absorbing levels there is the share absorbed too, by Aalen and Johansen's estimate.
            It has the `observed` value, for shares `at` the time that is farthest out; the made-up studies'
            `expected` one, with the `lower` and `upper` ends of their middle 95%; a `p_value`; and whether it
            `passed`. It fails if the p-value is below 0.01 and the two values are 0.02 or more apart.

        Examples:
            >>> print(fit.checks()["passed"].all())
            True
        """
        return self._checks.copy()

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
        """Each level's probability over time.

        With absorbing levels these are shares of all who started. A subject of the data is not absorbed
        before their last row, and after it is either absorbed for certain or still at risk.

        Args:
            kind: "population" (the share of people), "typical" (the median subject),
                "new_subject" (one more person) or "subjects" (each person in the data). The population is
                that of all clusters, seen or not, and a new subject is in a new one.
            times: Any times, inside the window or past it. The grid by default. They come back ascending.
            subjects: For the kind "subjects", a label or a list of labels. All by default.
            at: Values for covariates, such as `{"treatment": "a"}`. The rest are averaged over the subjects,
                or for the kind "subjects" are each one's own.
            prob: The probability inside the band.
            band: "pointwise" holds each time's value with that probability, and "simultaneous" the values
                at all the times at once.
            method: How subjects' curves reach times off the grid: "exact" draws them jointly, and
                "student_t" draws each alone, by the paper's rule. One curve has the same law under both.

        Returns:
            A frame of any `subject`, then `time`, `level`, `mean`, `lower` and `upper`.

        Examples:
            >>> list(fit.curves(times=[3, 15], at={"arm": "new"}))
            ['time', 'level', 'mean', 'lower', 'upper']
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
    ) -> "xr.DataArray":
        """The draws behind `curves`, for any function of them.

        Args:
            kind, times, subjects, at, method: As for `curves`.

        Returns:
            An array over `chain`, `draw`, any `subject`, `time` and `level`.

        Examples:
            >>> good = fit.curve_draws().sel(level=1)
            >>> chance_of_a_rise = (good.sel(time=12) > good.sel(time=0)).mean()
        """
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
        """Like `curves`, for the logits, with effects and thresholds included.

        With absorbing levels they are the logits of the other levels, for one who is not absorbed. So are
        those of `covariance`, `practical_range` and `components`.

        Args:
            kind: `Z` of the "subjects" or of a "new_subject", or `mu` for "typical".
            times, subjects, at, prob, band, method: As for `curves`.

        Returns:
            The frame of `curves` without `level`. An ordinal response has `stage`, at whose level a positive
            logit means stopping. With `family="cumulative"` it is the logit of being above that level.

        Examples:
            >>> list(fit.signal(subjects=[1, 2]))
            ['subject', 'time', 'mean', 'lower', 'upper']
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
    ) -> "xr.DataArray":
        """The draws behind `signal`.

        Args:
            kind, times, subjects, at, method: As for `signal`.

        Returns:
            An array over `chain`, `draw`, any `subject`, `time` and any `stage`.

        Examples:
            >>> fit.signal_draws("typical").dims
            ('chain', 'draw', 'time')
        """
        return Curves.asked(self._posterior, kind, times, subjects, method, at, True).draws()

    def effects(
        self,
        kind: EffectKind = "constant",
        *,
        times: Any = None,
        prob: float = 0.95,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """The effect of one unit of each covariate on a subject's logit, or that of each cluster.

        For an ordinal response a positive effect means stopping at a lower level. With `family="cumulative"`
        it means a higher level.

        Args:
            kind: "constant" averages a varying effect over the grid, and "varying" gives it by time.
                "clusters" gives each cluster's own part: averaged over the grid, or at any `times`.
                For a fit with `slopes`, "slopes" gives each subject's own effect, the mean one included, and
                "spread" the standard deviation of those over the population.
            times, prob, band: As for `curves`. `times` and `band` go with "varying" and "clusters".

        Returns:
            A frame of any `stage`, `covariate`, any `time`, `mean`, `lower`, `upper` and `p_positive`.
            In place of `covariate`, clusters have `tier` (their column), `cluster` and, if nested, `within`.
            Slopes have `subject` before `covariate`. The spread has, in place of `p_positive`, the posterior
            mean `correlation` of a subject's slope with their level.
            With absorbing levels `part` comes first: "level" for the levels of those not absorbed, or such as
            "hazard of dead", where positive means more likely. A hazard has the last level's effects too.

        Examples:
            >>> fit.effects()["covariate"].tolist()
            ['arm[T.usual]']
        """
        contrasts.check_options("difference", prob, band)
        if one_of("kind", kind, EffectKind) == "clusters":
            wanted = None if times is None else wanted_times(self.panel, times)
            return by_part(self._posterior, lambda part: cluster_table(part, wanted, prob, band))
        if kind == "varying":
            wanted = wanted_times(self.panel, times)
            return by_part(self._posterior, lambda part: contrasts.varying_table(part, wanted, prob, band))
        if times is not None or band != "pointwise":
            raise DataError('times= and band= go with kind="varying".')
        tables = {"constant": constant_effects, "slopes": slope_table, "spread": spread_table}
        return tables[kind](self._posterior, prob)

    def predict(
        self, rows: Any, *, history: Any = None, prob: float | None = None, method: Method = "exact"
    ) -> pd.DataFrame:
        """Each level's probability for each row.

        With absorbing levels a subject is at risk after their last row, and a stranger from the first time.
        The row's covariates are taken to have held since then.

        Args:
            rows: A frame or a CSV file with the fit's subject, time and covariate columns. A subject who was
                fitted gets their own curve and slopes. Any other, or an empty one, gets the population's, or
                that of any fitted cluster that their rows name.
            history: Further observations, with all the fit's columns: a new subject's, or a fitted one's
                later ones. Each subject's rows are conditioned on their own, as a refit would.
            prob: Adds the interval of that subject's probability, in columns such as "good lower".
            method: As for `curves`.

        Returns:
            A frame with the rows' index and a column for each level. Rows that fail the fit's `where` are
            left out, with a warning.

        Examples:
            >>> fit.predict(rows.head(3).assign(time=15)).shape
            (3, 2)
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
        """The covariance of a subject's logits over the population, so with any clusters' part added.

        With `slopes` it is that at the mean covariates, as are `components` and the signal's `correlation`.
        A slope of time itself counts in full.

        Args:
            kind: "unstructured" is `Sigma`, the covariance about the mean curve. "kernel" is that about `mu0`
                and any trend, with the mean curve and `Sigma` averaged over their priors: `sigma2` times
                the kernel, in the default model and the paper's.
            lags: For "kernel". 101 from 0 to the length of the window by default.
            times: For "unstructured". The grid by default.
            prob: The probability inside the intervals.

        Returns:
            A frame of any unshared `stage`, then `lag` or `time1` and `time2`, `mean`, `lower` and `upper`.

        Examples:
            >>> list(fit.covariance(lags=[0, 6]))
            ['lag', 'mean', 'lower', 'upper']
        """
        tail_quantiles(prob)
        is_kernel = one_of("kind", kind, ("kernel", "unstructured")) == "kernel"
        if (times if is_kernel else lags) is not None:
            raise DataError('lags= goes with kind="kernel", and times= with kind="unstructured".')
        if is_kernel:
            return covariance.kernel_table(self._posterior.living, lags, prob)
        return covariance.sigma_table(self._posterior.living, wanted_times(self.panel, times), prob, False)

    def practical_range(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The lag at which the kernel's correlation falls to 0.05.

        For a sum of kernels it is the longest range of the terms that fade. A `Constant` or a `Periodic`
        term is left out, so with one the correlation of the whole sum may never fall that far. Clusters are
        left out too.

        Args:
            prob: The probability inside the interval.

        Returns:
            A frame of any unshared `stage`, `mean`, `lower` and `upper`, in the data's time unit.

        Examples:
            >>> months = fit.practical_range()["mean"].item()
        """
        return covariance.range_table(self._posterior.living, prob)

    def components(self, count: int = 3, *, times: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """The principal components of `Sigma`: the main ways in which subjects' logits differ.

        What their clusters add is part of that.

        Args:
            count: How many.
            times, prob: As for `curves`.

        Returns:
            A row for each `component`, `time` and any `stage`. `mean`, `lower` and `upper` are the change
            in the logit for a score of one standard deviation. `share`, `share_lower` and `share_upper` are
            the component's share of the variance.

        Examples:
            >>> shares = fit.components(2).groupby("component")["share"].first()
        """
        return covariance.component_table(
            self._posterior.living, count, wanted_times(self.panel, times), prob
        )

    def correlation(
        self,
        kind: Coefficient | Literal["signal"] = "pearson",
        *,
        source: Source = "model",
        times: Any = None,
        period: Any = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The correlation within a subject between two times, over the subjects of all clusters.

        Args:
            kind: "pearson" for the responses, as positions among the levels; "tetrachoric" or "polychoric"
                for normal variables behind them; or "signal" for each unshared `stage`'s logits.
            source: "model", or "data" for the subjects who answered at both times, counted in `pairs`.
            period: For "data", a length of time such as a week, over whose repeats the pairs are pooled.
            times, prob: As for `curves`.

        Returns:
            A frame of `time1`, `time2`, `mean`, `lower` and `upper`.

        Examples:
            >>> len(fit.correlation("tetrachoric", times=[0, 6, 12]))
            9
        """
        tail_quantiles(prob)
        if one_of("source", source, Source) == "data":
            one_of("kind", kind, correlation.COEFFICIENTS)
            return correlation.data_correlation(self.panel, kind, times, period, prob)
        correlation.refuse_period(period)
        if one_of("kind", kind, [*correlation.COEFFICIENTS, "signal"]) == "signal":
            return covariance.sigma_table(self._posterior.living, wanted_times(self.panel, times), prob, True)
        wanted = wanted_times(self.panel, times)
        return correlation.model_correlations(self._posterior, [kind], wanted, prob)[0]

    def joint_probability(
        self, t1: Any, t2: Any, *, subjects: Any = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The chance that one subject gives each pair of levels at two times.

        Args:
            t1, t2: One time, and one or several. At the same time, the two responses are separate ones.
            subjects: Labels, for each one's own chance. By default it is the population's.
            prob: The probability inside the intervals.

        Returns:
            A frame of any `subject`, then `time1`, `time2`, `level1`, `level2`, `mean`, `lower` and `upper`.

        Examples:
            >>> print(fit.joint_probability(0, 12)["mean"].sum().round(6))
            1.0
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
        """The responses' exact mean and covariance. Levels count as 0, 1, 2 and so on.

        Args:
            kind: "population", or "subjects" for those given each one's curve (the paper's Proposition 1).
                Only variances are then listed. Two times have no covariance, unless a level absorbs.
            times, subjects, prob: As for `curves`.

        Returns:
            Two frames: the `mean` by `time`, and the `covariance` by `time1` and `time2`.

        Examples:
            >>> mean, covariance = fit.moments(times=[0, 12])
        """
        places = wanted_subjects(self.panel, one_of("kind", kind, ("population", "subjects")), subjects)
        if places is None:
            return pairs.population_moments(self._posterior, wanted_times(self.panel, times), prob, False)
        return pairs.subject_moments(self._posterior, wanted_times(self.panel, times), places, prob)

    def approximate_moments(self, *, times: Any = None, prob: float = 0.95) -> pairs.Moments:
        """The population's `moments` by a Taylor expansion (the paper's Proposition 2), for insight only.

        It needs `variance` well below 1, and otherwise can give probabilities outside 0 to 1.

        Args:
            times, prob: As for `curves`.

        Returns:
            The two frames of `moments`.

        Examples:
            >>> mean, covariance = lfpt.fit(rows).approximate_moments()
        """
        return pairs.population_moments(self._posterior, wanted_times(self.panel, times), prob, True)

    def scores(self) -> dict[str, float]:
        """Scores on the fitted responses; lower is better. Levels count as 0, 1, 2 and so on.

        With absorbing levels each response is predicted given its subject's row before.

        Returns:
            `G`, the sum of the squared errors of the predictive means; `P`, that of the predictive variances;
            and `CRPS`, the mean ranked probability score, which for two levels is the Brier score.

        Examples:
            >>> list(fit.scores())
            ['G', 'P', 'CRPS']
        """
        return scores.totals(scores.row_scores(self._posterior))

    def loo(self, by: Unit = "subject") -> pd.DataFrame:
        """Log probabilities of responses were they left out, by Pareto-smoothed importance sampling.

        Args:
            by: Each "subject", whose own curve is integrated out while their clusters stay known, or each
                "observation". With `trials`, that is a whole row, whose probability has no binomial
                coefficient. With absorbing levels it is given the row before, and goes out together with
                the time at risk since then.

        Returns:
            `elpd` and `pareto_k`, by subject or by row of the data. An estimate whose `pareto_k` is above 0.7
            is unreliable: `lfpt.cross_validate` refits instead.

        Examples:
            >>> elpd = fit.loo("observation")["elpd"].sum()
        """
        return (scores.row_loo if one_of("by", by, Unit) == "observation" else scores.subject_loo)(
            self._posterior
        )

    def __repr__(self) -> str:
        return verdict.describe(self._posterior, self.summary(), self._checks_if_possible)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics.diagnose(self._posterior.draws, self._posterior)

    @property
    def _sketch(self) -> "Answers":
        """The fit with draws enough for a figure, and few enough to take integrals for each at once."""
        sketch = Answers(self._posterior.thinned(covariance.FEWEST_SAMPLES))
        sketch._diagnostics = self._diagnostics
        return sketch

    @cached_property
    def _checks(self) -> pd.DataFrame:
        return misfit.check_table(self._posterior)

    @property
    def _checks_if_possible(self) -> pd.DataFrame | None:
        """A fit that was loaded without its own kernel can make up no subjects."""
        return None if isinstance(self._posterior.kernel, Absent) else self._checks
