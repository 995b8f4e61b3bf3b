"""Data, priors and model as one pytree: all that a model function or a sampler needs."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.ops import segment_sum
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lfpt.data.grid import coarse_to_fine
from lfpt.models import absorbing
from lfpt.models.clusters import Tree
from lfpt.models.covariances.base import Covariance
from lfpt.models.cuts import Gaps
from lfpt.models.distributions import Prior, TracedPrior
from lfpt.models.effects import Effects, effects_of
from lfpt.models.families.base import Family
from lfpt.models.families.binary import Binary
from lfpt.models.imputation import Imputation, Regressions
from lfpt.models.item import Item
from lfpt.models.means.base import Mean
from lfpt.models.slopes import Lines
from lfpt.models.specification import Specification
from lfpt.models.stayers import Stayers
from lfpt.models.terms.learned import LearnedCurves
from lfpt.models.trades import find_trades

# The share of a table's cells that rows must fill for a sweep to work on the whole table.
LEAST_FILL = 0.4
STATIC = {"static": True}


class Layout(NamedTuple):
    """How many rows a sweep takes, and whether they are the cells of tables, which need no looking up."""

    size: int
    is_table: bool
    # The rows of any hazard beside them.
    at_risk: int = 0

    def holding(self, other: "Layout") -> "Layout":
        """With room for a part's rows too. Its intervals at risk are its own, and may be more."""
        size = self.size if self.is_table or other.is_table else max(self.size, other.size)
        return Layout(size, self.is_table, max(self.at_risk, other.at_risk))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelData:
    """A posterior to sample. Compiled code depends on its shapes and its parts, and on none of its numbers.

    Grid points are in coarse-to-fine order here, and in everything that a sampler holds.
    A process's rows are every observation at its first stage, then at any second, and so on.
    With absorbing levels it is the living's, and holds the `hazard`; or, if that is all, is the hazard's.
    """

    times: Float[Array, " time"]
    # Indexing a curve with this puts its times in ascending order.
    ascending: Int[Array, " time"]
    subject: Int[Array, " row"]
    point: Int[Array, " row"]
    seen: Bool[Array, "process row"]
    yes: Bool[Array, "process row"]
    # The responses, which the model function takes in place of those two. Data for a sweep alone have none.
    level: Int[Array, " observation"] | None
    effects: Effects | None
    design: Float[Array, "time column"] | None
    gaps: Gaps | None
    clusters: Tree | None
    slopes: Lines | None
    # Each row's `stage` within its process, if there are gaps; any `offset` of the terms; any `sloped`
    # columns; its row of the `design`, if that has imputed values; and any part of the logit that a larger
    # model moves, and that is `held` by every move here.
    by_row: dict[str, Array]
    hazard: "ModelData | None"
    # The model of any imputed covariates. The rows have them at a plain fill, and so do the hazard's.
    imputation: Regressions | None
    priors: dict[str, TracedPrior]
    # For each hyperparameter, the ends of the range over which chains start.
    starts: dict[str, Float[ArrayLike, " 2"]]
    family: Family = field(metadata=STATIC)
    mean: Mean = field(metadata=STATIC)
    covariance: Covariance = field(metadata=STATIC)
    stayers: Stayers | None = field(metadata=STATIC)
    item: Item | None = field(metadata=STATIC)
    hyperparameters: tuple[str, ...] = field(metadata=STATIC)
    covariance_parameters: tuple[str, ...] = field(metadata=STATIC)
    # The sites that a fit keeps.
    quantities: tuple[str, ...] = field(metadata=STATIC)
    n_subjects: int = field(metadata=STATIC)
    # What its sites' names begin with.
    prefix: str = field(default="", metadata=STATIC)
    # Whether the rows are the cells of a table of subjects by times, or of several, in order.
    is_table: bool = field(default=False, metadata=STATIC)
    # The subjects may be in several equal shards, on a device each. The rows and `n_subjects` are this one's.
    n_shards: int = field(default=1, metadata=STATIC)

    def prior(self, name: str) -> dist.Distribution:
        """That of a hyperparameter."""
        return self.priors[name].numpyro()

    @property
    def learned(self) -> LearnedCurves | None:
        """The prior of any curves whose scales are learned."""
        return self.effects and self.effects.learned

    @property
    def link(self) -> "ModelData":
        """The link as a process: it has these rows, and no parameters but those of its `Sigma`."""
        names = self.covariance_parameters
        own: Any = {part: {k: getattr(self, part)[k] for k in names} for part in ("priors", "starts")}
        return replace(
            self, **own, hyperparameters=names, effects=None, design=None, mean=Mean(), hazard=None
        )

    @property
    def is_link(self) -> bool:
        """Whether this is the `link` of other data."""
        return "mu0" not in self.priors

    @property
    def has_errors(self) -> bool:
        """Whether the rows have `eps`. If not, a sweep holds it and `noise` at zero."""
        return "noise" in self.priors

    @property
    def has_own_clusters(self) -> bool:
        """Whether there are clusters, and they are not another's link's."""
        return self.clusters is not None and (self.is_link or not self.family.has_link)

    @property
    def has_own_slopes(self) -> bool:
        """Likewise."""
        return self.slopes is not None and (self.is_link or not self.family.has_link)

    @property
    def n_curves(self) -> int:
        """The length of `curve_sd`, where that is a hyperparameter. Learned curves have `Spreads`."""
        return 0 if self.effects is None else self.effects.in_curve.shape[1]

    def offsets(self, coefficients: Array | None) -> Float[Array, " row"] | float:
        """What the terms add to each row's logit."""
        if self.effects is None or coefficients is None:
            return 0.0
        found = jnp.sum(self.effects.x * self.effects.functions(coefficients)[self.point], axis=1)
        return found + self.by_row["offset"] if "offset" in self.by_row else found

    def of_slopes(self, sites: Any) -> Float[Array, " row"] | float:
        """What any slopes, with these latent sites, add to each row's logit."""
        return self.slopes.rows(sites, self.by_row["sloped"], self.subject) if self.slopes and sites else 0.0

    def thresholds(self, sites: Any) -> Float[Array, " row"] | float:
        """What any gaps, with these latent sites, take from each row's logit."""
        if self.gaps is None:
            return 0.0
        return self.gaps.thresholds(self.gaps.coefficients(sites))[self.by_row["stage"], self.point]

    def with_design(self, change: Float[Array, "row design"]) -> "ModelData":
        """With so much added to the covariates' columns, which are the first of the effects'."""
        effects, by_row = cast(Effects, self.effects), dict(self.by_row)
        if self.slopes:
            by_row["sloped"] += self.slopes.columns(change)
        change = jnp.pad(change, ((0, 0), (0, effects.x.shape[1] - change.shape[1])))
        seen = jnp.any(self.seen, axis=0)[:, None]
        sums, counts = (segment_sum(x, self.subject, self.n_subjects) for x in (change * seen, 1.0 * seen))
        means = effects.subject_means + sums / jnp.maximum(counts, 1)
        return replace(
            self, effects=effects._replace(x=effects.x + change, subject_means=means), by_row=by_row
        )

    def completed(self, imputed: Float[Array, " cell"]) -> "ModelData":
        """The data of the responses' model, given the imputed values."""
        recipe = cast(Regressions, self.imputation).recipe

        def filled(part: ModelData) -> ModelData:
            return part.with_design(recipe.shift(part.by_row["design"], imputed, jnp) @ recipe.to_design)

        return replace(filled(self), hazard=self.hazard and filled(self.hazard), imputation=None)

    def separated(self) -> list["ModelData"]:
        """Each process as a binary model of its own, for a sweep. Those that share anything stay together."""
        if self.family.n_runs < self.family.n_processes or self.gaps or self.imputation:
            return [self]
        pairs: Any = zip(*(np.asarray(x)[:, None] for x in (self.seen, self.yes)), strict=True)
        return [replace(self, seen=seen, yes=yes, level=None, family=Binary()) for seen, yes in pairs]

    def sharded(self, count: int) -> list["ModelData"]:
        """The data of each of so many runs of subjects, for a sweep.

        The last is filled up with subjects who never answered, which leaves the others' posterior as it was.
        """
        size, subject, shards = -(-self.n_subjects // count), np.asarray(self.subject), []
        hazards = self.hazard.sharded(count) if self.hazard else [None] * count
        for first, hazard in zip(range(0, count * size, size), hazards, strict=True):
            own = np.flatnonzero((first <= subject) & (subject < first + size))
            rows: Any = {name: np.asarray(getattr(self, name))[..., own] for name in ("point", "seen", "yes")}
            if (effects := self.effects) is not None:
                means: Any = np.pad(effects.subject_means, ((0, count * size - self.n_subjects), (0, 0)))
                rows["effects"] = Effects(np.asarray(effects.x)[own], means[first:][:size], *effects[2:])  # type: ignore[arg-type]
            if (tree := self.clusters) is not None:
                leaf: Any = np.pad(tree.leaf, (0, count * size - self.n_subjects), constant_values=-1)
                rows["clusters"] = tree._replace(leaf=leaf[first:][:size])
            rows["by_row"] = {name: np.asarray(x)[own] for name, x in self.by_row.items()}
            rows |= {"subject": subject[own] - first, "level": None, "hazard": hazard}
            shards.append(replace(self, **rows, n_subjects=size, n_shards=count))
        return shards

    def layout(self, shards: int = 1) -> Layout:
        """For each shard: a table if the rows nearly fill one, or else their number, rounded up."""
        (_, cell, layer), cells = self._cells(), -(-self.n_subjects // shards) * len(self.times)
        size, most = cells * int(layer.max(initial=0) + 1), int(np.bincount(cell // cells).max())
        is_table = size * LEAST_FILL <= most and self.covariance.has_curves
        at_risk = self.hazard.layout(shards).size if self.hazard else 0
        return Layout(size if is_table else _rounded_up(most), is_table, at_risk)

    def packed(self, layout: Layout | None = None) -> "ModelData":
        """The same posterior for a sweep, but not for the model function, with unseen rows as padding.

        Data of about one size have one layout, and so one compilation. A fold can take that of the whole.
        """
        (size, is_table, at_risk), (seen, cell, layer) = layout or self.layout(), self._cells()
        cells = self.n_subjects * len(self.times)
        places = layer * cells + cell if is_table else np.arange(len(seen))

        def spread(array: Any) -> Any:
            rows = np.zeros((size, *array.shape[1:]), array.dtype)
            rows[places] = np.asarray(array)[seen]
            return rows

        places_in_table: Any = np.resize(np.arange(cells) if is_table else cell, size)
        return replace(
            self,
            subject=places_in_table // len(self.times),
            point=places_in_table % len(self.times),
            seen=spread(np.transpose(self.seen)).T,
            yes=spread(np.transpose(self.yes)).T,
            level=None,
            effects=self.effects and self.effects._replace(x=spread(self.effects.x)),
            by_row={name: spread(x) for name, x in self.by_row.items()},
            hazard=self.hazard and self.hazard.packed(Layout(at_risk, False)),
            is_table=is_table,
        )

    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that are seen, each one's cell, and how many earlier rows share that cell."""
        seen = np.flatnonzero(np.asarray(self.seen).any(axis=0))
        cell = (np.asarray(self.subject) * len(self.times) + np.asarray(self.point))[seen]
        return seen, cell, pd.Series(cell).groupby(cell).cumcount().to_numpy()


def model_data(spec: Specification) -> ModelData:
    """Put the data on their coarse-to-fine grid."""
    imputation = spec.model.imputation
    if spec.model.absorbing:
        hazard = replace(_one_part(spec.hazard, imputation), prefix=absorbing.PREFIX)
        data = replace(_one_part(spec.living, imputation), hazard=hazard) if spec.has_curves else hazard
    else:
        data = _one_part(spec, imputation)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        regressions = jax.device_put(imputation.regressions(spec.panel)) if imputation else None
    return replace(data, imputation=regressions, quantities=tuple(spec.quantities))


def _one_part(spec: Specification, imputation: Imputation | None) -> ModelData:
    panel, model = spec.panel, spec.model
    usual = {
        "mu0": (-3.0, 3.0),
        "sigma2": (0.1, 30.0),
        "rho": (panel.window / 100, 2 * panel.window),
        "nu": model.covariance.usual_nu,
        "noise": (1e-5, 1.0),
        "curve_sd": (0.01, 2.0),
        **model.mean.usual_values,
    }
    names = (*spec.hyperparameters, *["curve_sd"] * bool(spec.terms.curves))
    priors = {name: x for name, x in spec.priors.items() if name in names}
    order = coarse_to_fine(panel.grid)
    ascending = np.argsort(order)
    seen, yes = (x.reshape(model.family.n_processes, -1) for x in model.family.outcomes(panel.level))
    stage, row = np.divmod(np.arange(seen.shape[1]), len(panel.level))
    offset = sum(term.offset(panel.x[row]) for term in model.terms)
    by_row = ({"offset": offset} if np.ndim(offset) else {}) | ({"stage": stage} if model.family.cuts else {})
    if slopes := model.slopes and model.slopes.lines(panel, order):
        by_row["sloped"] = slopes.columns(panel.x[row])
    if imputation:
        by_row["design"] = panel.x[row]
    arrays = {
        "times": panel.grid[order],
        "ascending": ascending,
        "subject": panel.subject[row],
        "point": ascending[panel.point[row]],
        "seen": seen,
        "yes": yes,
        "level": panel.level,
        "effects": effects_of(spec, order, stage, row, seen.any(axis=0)) if model.terms else None,
        "design": model.mean.design(panel, panel.grid[order]),
        "gaps": model.family.cuts and model.family.cuts.at(panel, panel.grid[order]),
        "clusters": _tree(spec, order, stage, row, imputation),
        "slopes": slopes,
        "by_row": by_row,
        "hazard": None,
        "imputation": None,
    }
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return ModelData(
            **jax.device_put(arrays),
            priors={name: prior.traced() for name, prior in priors.items()},
            starts={name: _start_range(prior, usual.get(name, (0, 0))) for name, prior in priors.items()},
            family=model.family,
            mean=model.mean,
            covariance=model.covariance,
            stayers=model.stayers,
            item=model.item,
            hyperparameters=spec.hyperparameters,
            covariance_parameters=spec.covariance_parameters,
            quantities=tuple(spec.quantities),
            n_subjects=len(panel.subjects),
        )


def require_double_precision() -> None:
    """Refuse to run where the Cholesky factor of `Psi` would be NaN."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "lfpt's models and kernels need double precision. "
            "Call numpyro.enable_x64() first, or run inside `with jax.enable_x64(True):`."
        )


def _tree(
    spec: Specification, order: np.ndarray, stage: np.ndarray, row: np.ndarray, imputation: Imputation | None
) -> Tree | None:
    panel, effects = spec.panel, spec.model.clusters
    if effects is None or panel.clusters is None:
        return None
    # A trade must hold whatever is imputed.
    designs = [panel.x, *(imputation.other_designs(panel) if imputation else ())]
    values = [spec.terms.values(each[row], stage) for each in designs if spec.model.terms]
    x, row = np.vstack(values or [np.empty((len(row), 0))]), np.tile(row, len(designs))
    member, shapes = panel.clusters.member[panel.subject[row]], effects.basis(panel, panel.grid)
    trades = find_trades(spec.terms, x, member, len(panel.clusters.tier), shapes)
    return effects.tree(panel, panel.grid[order], trades)


def _rounded_up(size: int) -> int:
    """The next number with three significant bits."""
    unit = 2 ** max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit


def _start_range(prior: Prior, usual: tuple[float, float]) -> np.ndarray:
    """The middle 80% of the prior's mass among usual values, or of all its mass if it has none there.

    Vague priors reach values such as 1e300, where no chain can start.
    """
    frozen = prior.scipy()
    low, high = frozen.cdf(usual)
    if high - low < 1e-6:
        low, high = 0.0, 1.0
    return frozen.ppf(low + (high - low) * np.array([0.1, 0.9]))
