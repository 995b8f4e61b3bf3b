"""The model of the covariates that some rows lack, from which the sampler imputes them.

Each is regressed on the complete ones and on those before it, with the baseline ones first. One that changes
also has a curve in time and a level for each subject. A number is normal. A factor is a run of logistic
*questions*, each of which asks "is it this level?" where no earlier one was.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.nn import log_sigmoid
from jaxtyping import Array, Bool, Float, Int

from lfpt._util.messages import listing
from lfpt.data.design import Design
from lfpt.data.incomplete import Incomplete
from lfpt.data.later_cells import LaterCells
from lfpt.data.panel import Panel
from lfpt.data.recipe import Recipe
from lfpt.data.schedule import Schedule
from lfpt.data.unknowns import Unknowns
from lfpt.models.means.base import standard_normal
from lfpt.models.parts import Part, Quantity
from lfpt.models.terms.bases import Waves

MOST_WAVES = 4
# The size of a logistic question's coefficients and levels, a priori, against those of a standardised number.
LOGIT_SCALE = 2.5
STATIC = {"static": True}

Sites = Mapping[str, Any]
Cells = Float[Array, " cell"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regressions:
    """`Imputation` as arrays. Its rows are the schedule's answered ones."""

    recipe: Recipe
    start: Cells
    subject: Int[Array, " row"]
    known: Float[Array, "covariate row"]
    # A position among the imputed values, or -1.
    cell: Int[Array, "covariate row"]
    # A baseline covariate counts in a subject's first row alone.
    counts: Bool[Array, "covariate row"]
    # A number is standardised by these.
    centre: Float[Array, " covariate"]
    scale: Float[Array, " covariate"]
    # The predictors are these, and then the answers to all the questions. Each question uses some.
    complete: Float[Array, "row complete"]
    uses: Float[Array, "question predictor"]
    # Each cell's covariate, and the row in which it counts.
    owner: Int[Array, " cell"]
    home: Int[Array, " cell"]
    # These rows' positions in the schedule. For all of that, ranks that grow by one at each new time.
    place: Int[Array, " row"]
    rank: Int[Array, " schedule"]
    # For each covariate: its levels, or 0 for a number; its cells; and the ranks that its lags reach over, or
    # -1 at baseline.
    n_levels: tuple[int, ...] = field(metadata=STATIC)
    n_cells: tuple[int, ...] = field(metadata=STATIC)
    depths: tuple[int, ...] = field(metadata=STATIC)
    # Whether a subject's mean of any is in the design.
    has_means: bool = field(metadata=STATIC)
    n_subjects: int = field(metadata=STATIC)

    @property
    def questions(self) -> tuple[Int[np.ndarray, " question"], Int[np.ndarray, " question"]]:
        """Each one's covariate, and the level that it asks about."""
        return _questions(self.n_levels)

    @property
    def is_number(self) -> Bool[np.ndarray, " question"]:
        """Whether it is normal."""
        return np.array(self.n_levels)[self.questions[0]] == 0

    @property
    def has_levels(self) -> Bool[np.ndarray, " question"]:
        """Whether subjects have levels in it."""
        return np.array(self.depths)[self.questions[0]] >= 0

    @property
    def prior_sd(self) -> Float[np.ndarray, " question"]:
        """That of the coefficients, and the prior mean of the two spreads."""
        return np.where(self.is_number, 1.0, LOGIT_SCALE)

    def latents(self) -> dict[str, dist.Distribution]:
        """The spreads are a number's own and that of the levels. What a question lacks keeps its prior."""
        return {
            "covariate_white": standard_normal(*self.uses.shape),
            "covariate_sd": dist.Exponential(np.outer(1 / self.prior_sd, np.ones(2))).to_event(),
            "covariate_level_white": standard_normal(len(self.uses), self.n_subjects),
        }

    def answers(self, imputed: Cells) -> tuple[Bool[Array, "question row"], Float[Array, "question row"]]:
        """Whether each question is asked in each row; and its standardised number, or one for a yes."""
        covariate, level = self.questions
        values = jnp.where(self.cell < 0, self.known, imputed[self.cell])
        values = ((values - self.centre[:, None]) / self.scale[:, None])[covariate]
        is_number, level = self.is_number[:, None], level[:, None]
        asked = self.counts[covariate] & (is_number | (values >= level))
        return asked, jnp.where(is_number, values, values == level)

    def predictors(self, answers: Float[Array, "question row"]) -> Float[Array, "row predictor"]:
        """Those of all the questions."""
        return jnp.hstack([self.complete, answers.T - 0.5 * ~self.is_number])

    def means(self, sites: Sites, answers: Array) -> Float[Array, "question row"]:
        """A number's, or a question's logit."""
        coefficients = sites["covariate_white"] * self.uses * self.prior_sd[:, None]
        levels = sites["covariate_level_white"] * (sites["covariate_sd"][:, 1] * self.has_levels)[:, None]
        return coefficients @ self.predictors(answers).T + levels[:, self.subject]

    def log_terms(self, sites: Sites, imputed: Cells) -> Float[Array, "question row"]:
        """Each answer's log density, up to a constant."""
        asked, answers = self.answers(imputed)
        means, sd = self.means(sites, answers), sites["covariate_sd"][:, :1]
        terms = -(((answers - means) / sd) ** 2) / 2 - jnp.log(sd)
        if any(self.n_levels):
            terms = jnp.where(self.is_number[:, None], terms, log_sigmoid((2 * answers - 1) * means))
        return jnp.where(asked, terms, 0.0)

    def cells_of(self, covariate: int) -> Int[Array, " own"]:
        """Their positions."""
        return jnp.flatnonzero(self.owner == covariate, size=self.n_cells[covariate])

    def conditional(self, sites: Sites, means: Array, covariate: int) -> dist.Distribution:
        """That of one covariate's cells, given the covariates before it."""
        own = np.flatnonzero(self.questions[0] == covariate)
        means, scale = means[own][:, self.home[self.cells_of(covariate)]], self.scale[covariate]
        if not self.n_levels[covariate]:
            sd = scale * sites["covariate_sd"][own[0], 0]
            return dist.Normal(self.centre[covariate] + scale * means[0], sd, validate_args=False)
        reached = jnp.pad(jnp.cumsum(log_sigmoid(-means), axis=0), ((1, 0), (0, 0)))
        return dist.Categorical(logits=(reached + jnp.pad(log_sigmoid(means), ((0, 1), (0, 0)))).T)

    def sampled(self) -> Cells:
        """Make the sites: `imputed_0` and so on for each covariate's cells, and `imputed` for them all."""
        sites, imputed = {k: numpyro.sample(k, x) for k, x in self.latents().items()}, jnp.asarray(self.start)
        for covariate, size in enumerate(self.n_cells):
            conditional = self.conditional(sites, self.means(sites, self.answers(imputed)[1]), covariate)
            with numpyro.plate(f"cell_{covariate}", size):
                own = numpyro.sample(f"imputed_{covariate}", conditional)
            imputed = imputed.at[self.cells_of(covariate)].set(own.astype(float))
        known = jnp.sum(self.log_terms(sites, imputed), where=self.cell[self.questions[0]] < 0)
        numpyro.factor("known_covariates", known)
        return numpyro.deterministic("imputed", imputed)

    def reported(self, sites: Sites) -> dict[str, Array]:
        """A sweep's sites, with each covariate's cells as `sampled` has them."""
        own = (
            sites["imputed"][self.cells_of(k)].astype(int if n else float)
            for k, n in enumerate(self.n_levels)
        )
        return {**sites, **{f"imputed_{covariate}": x for covariate, x in enumerate(own)}}


@dataclass(frozen=True)
class Imputation(Part):
    """For a panel whose design has `unknowns`."""

    def regressions(self, panel: Panel) -> Regressions:
        """They are those of the whole schedule, also for a part of its observations."""
        unknowns = _unknowns(panel)
        schedule, recipe = unknowns.derivation.schedule, unknowns.recipe
        # With a mean for each cell, studies with as many cells share their compilation.
        spare = (0, len(recipe.start) - len(recipe.weight))
        recipe = recipe._replace(
            spans=np.pad(recipe.spans, (spare, (0, 0))), weight=np.pad(recipe.weight, spare)
        )
        found = _regressions(panel, schedule, unknowns.covariates, unknowns.answered, unknowns.start)
        return replace(found, recipe=recipe)

    def later_regressions(self, panel: Panel, cells: LaterCells) -> tuple[Regressions, np.ndarray]:
        """Those of some later rows; and the places of their cells among the fit's and then the later ones."""
        own = np.concatenate([each.cell[cells.modelled] for each in cells.covariates])
        places = np.unique(own[own >= 0])
        covariates = [
            each._replace(cell=np.where(each.cell < 0, -1, np.searchsorted(places, each.cell)))
            for each in cells.covariates
        ]
        schedule = replace(cells.schedule, subject=np.unique(cells.schedule.subject, return_inverse=True)[1])
        found = _regressions(panel, schedule, covariates, cells.modelled, np.zeros(len(places)))
        return replace(found, n_subjects=int(schedule.subject.max()) + 1), places

    def factors(self, panel: Panel) -> list[str]:
        """The covariates whose imputed values are discrete."""
        return [each.name for each in _unknowns(panel).covariates if each.levels]

    def other_designs(self, panel: Panel) -> list[np.ndarray]:
        """The panel's `x` at values that differ from the plain fill in every way that imputed ones can."""
        found, unknowns = self.regressions(panel), _unknowns(panel)
        sizes, steps = np.array(found.n_levels)[found.owner], np.arange(1, max(2, *found.n_levels))[:, None]
        numbers = found.start + found.scale[found.owner] * np.sin(1 + np.arange(len(sizes)))
        values = np.where(sizes > 0, (found.start + steps) % np.maximum(sizes, 1), numbers)
        return [unknowns.recipe.resolved(panel.x, each, np) for each in values]

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        labels = {"cell": np.array(_unknowns(panel).labels, object)}
        shapes = {"covariate_white": "predictor", "covariate_sd": "covariate_spread"}
        return {"imputed": Quantity(("cell",), labels, None, is_by_process=False)} | {
            name: Quantity(("question", dim), {}, None, is_by_process=False) for name, dim in shapes.items()
        }

    def summary(self, panel: Panel) -> str:
        return f"imputed {', '.join(each.name for each in _unknowns(panel).covariates)}"

    def methods(self, panel: Panel) -> str:
        return (
            f"Missing values of {listing([each.name for each in _unknowns(panel).covariates])} were taken to "
            "be missing at random, and were imputed within the sampler, so that the responses informed them. "
            "Each had a normal or logistic regression on the other covariates and, if it changed over time, "
            "on time and a level for each subject."
        )


def _unknowns(panel: Panel) -> Unknowns:
    return cast(Unknowns, cast(Design, panel.design).unknowns)


def _questions(n_levels: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    sizes = [max(size - 1, 1) for size in n_levels]
    return np.repeat(np.arange(len(sizes)), sizes), np.concatenate([*map(np.arange, sizes)])


def _regressions(
    panel: Panel, schedule: Schedule, covariates: list[Incomplete], modelled: np.ndarray, start: np.ndarray
) -> Regressions:
    """On the `modelled` rows of any schedule, with the fit's scales."""
    unknowns, place = _unknowns(panel), np.flatnonzero(modelled)
    covariates, subject = _in_order(covariates), schedule.subject[place]
    n_levels, is_baseline = tuple(len(x.levels or ()) for x in covariates), _are_baseline(covariates)
    known, cell = (np.stack([getattr(x, name)[place] for x in covariates]) for name in ("values", "cell"))
    counts, of = _counts(covariates, subject), _questions(n_levels)[0]
    owner, home = np.nonzero(counts & (cell >= 0))
    order, (centre, scale) = np.argsort(cell[owner, home]), _scales(unknowns)

    steady, changing = _complete(panel, schedule, place)
    uses = np.ones((len(of), steady.shape[1])), np.outer(~is_baseline[of], np.ones(changing.shape[1]))
    is_new = (np.diff(schedule.subject, prepend=-1) != 0) | (np.diff(schedule.time, prepend=0) != 0)
    arrays: dict[str, Any] = {
        "start": start,
        "subject": subject,
        "known": np.nan_to_num(known),
        "cell": cell,
        "counts": counts,
        "centre": centre,
        "scale": scale,
        "complete": np.hstack([steady, changing]),
        "uses": np.hstack([*uses, of[:, None] > of]),
        "owner": owner[order],
        "home": home[order],
        "place": place,
        "rank": np.cumsum(is_new),
    }
    return Regressions(
        recipe=unknowns.recipe,
        **arrays,
        n_levels=n_levels,
        n_cells=tuple(np.bincount(owner, minlength=len(covariates)).tolist()),
        depths=tuple(-1 if each.is_baseline else each.depth for each in covariates),
        has_means=any(each.has_mean and not each.is_baseline for each in covariates),
        n_subjects=len(panel.subjects),
    )


def _in_order(covariates: list[Incomplete]) -> list[Incomplete]:
    return sorted(covariates, key=lambda each: not each.is_baseline)


def _are_baseline(covariates: list[Incomplete]) -> Bool[np.ndarray, " covariate"]:
    return np.array([each.is_baseline for each in covariates])


def _counts(covariates: list[Incomplete], subject: np.ndarray) -> Bool[np.ndarray, "covariate row"]:
    return ~_are_baseline(covariates)[:, None] | (np.diff(subject, prepend=-1) != 0)


def _scales(unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """Each number's mean and standard deviation in the fit."""
    covariates, answered = _in_order(unknowns.covariates), unknowns.answered
    counts = _counts(covariates, unknowns.derivation.schedule.subject[answered])
    counted = np.where(counts, [each.values[answered] for each in covariates], np.nan)
    is_number = [not each.levels for each in covariates]
    return np.where(is_number, np.nanmean(counted, 1), 0), np.where(is_number, np.nanstd(counted, 1), 1)


def _complete(panel: Panel, schedule: Schedule, place: np.ndarray) -> tuple[np.ndarray, ...]:
    """A one and the subjects' means of the complete covariates; departures from those, and curves in time."""
    unknowns = _unknowns(panel)

    def split(schedule: Schedule, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = unknowns.predictors_on(schedule)[rows]
        means = pd.DataFrame(x).groupby(schedule.subject[rows]).transform("mean").to_numpy() if x.size else x
        return means, x - means

    (means, departures), waves = (
        split(schedule, place),
        Waves(panel.grid, MOST_WAVES).at(schedule.time[place]),
    )
    changes = np.abs(split(unknowns.derivation.schedule, unknowns.answered)[1]).max(axis=0, initial=0) > 1e-9
    return np.hstack([waves[:, :1], means]), np.hstack([departures[:, changes], waves[:, 1:]])
