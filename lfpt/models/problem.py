"""Data, priors and kernel as one pytree: all that a model function or a sampler needs."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lfpt.data.grid import coarse_to_fine
from lfpt.data.stages import stage_outcomes
from lfpt.models.families import Law, TracedLaw
from lfpt.models.kernels import Kernel
from lfpt.models.specification import Specification, specify
from lfpt.models.structures import NONPARAMETRIC, Structure

# The share of a table's cells that rows must fill for a sweep to work on the whole table.
LEAST_FILL = 0.4


class Layout(NamedTuple):
    """How many rows a sweep takes, and whether they are the cells of tables, which need no looking up."""

    size: int
    is_table: bool


class Effects(NamedTuple):
    """`Terms` as arrays. A row's offset is the sum of `x[row, column] basis[point] coefficient`."""

    x: Float[Array, "row column"]
    subject_means: Float[Array, "subject column"]
    basis: Float[Array, "time coefficient"]
    column: Int[Array, " coefficient"]
    # One where the coefficient belongs to the curve.
    in_curve: Float[Array, "coefficient curve"]
    # The prior standard deviations of the others, and zero for those.
    fixed_sd: Float[Array, " coefficient"]
    outputs: dict[str, Float[Array, "... coefficient"]]

    def prior_sd(self, values: dict[str, Array]) -> Float[Array, " coefficient"]:
        """Each coefficient's prior standard deviation, given any `curve_sd`."""
        return self.fixed_sd + self.in_curve @ values["curve_sd"] if "curve_sd" in values else self.fixed_sd

    def functions(self, coefficients: Float[Array, " coefficient"]) -> Float[Array, "time column"]:
        """Each column's effect over time."""
        return (self.basis * coefficients) @ jax.nn.one_hot(self.column, self.x.shape[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A posterior to sample. Compiled code depends on its shapes and families, and on none of its numbers.

    Grid points are in coarse-to-fine order here, and in everything that a sampler holds.
    With shared stages the rows are every observation at the first stage, then at the second, and so on.
    """

    times: Float[Array, " time"]
    # Indexing a curve with this puts its times in ascending order.
    ascending: Int[Array, " time"]
    subject: Int[Array, " row"]
    point: Int[Array, " row"]
    level: Int[Array, " row"]
    shared_stage: Int[Array, " row"] | None
    effects: Effects | None
    laws: dict[str, TracedLaw]
    # For each hyperparameter, the ends of the range over which chains start.
    starts: dict[str, Float[ArrayLike, " 2"]]
    # The GLMM's columns on the grid. The other models have none.
    design: Float[Array, "time column"] | None
    structure: Structure = field(metadata={"static": True})
    kernel: Kernel = field(metadata={"static": True})
    hyperparameters: tuple[str, ...] = field(metadata={"static": True})
    # The sites that a fit keeps.
    quantities: tuple[str, ...] = field(metadata={"static": True})
    n_subjects: int = field(metadata={"static": True})
    n_levels: int = field(metadata={"static": True})
    n_processes: int = field(metadata={"static": True})
    # Whether the rows are the cells of a table of subjects by times, or of several, in order.
    is_table: bool = field(default=False, metadata={"static": True})
    # The subjects may be in several equal shards, on a device each. The rows and `n_subjects` are this one's.
    n_shards: int = field(default=1, metadata={"static": True})

    @property
    def priors(self) -> dict[str, dist.Distribution]:
        """The prior of each hyperparameter."""
        return {name: law.numpyro() for name, law in self.laws.items()}

    @property
    def covariance_parameters(self) -> tuple[str, ...]:
        """The hyperparameters of the prior of `Sigma`."""
        return tuple(name for name in self.hyperparameters if name not in ("mu0", "noise"))

    @property
    def n_curves(self) -> int:
        """The length of `curve_sd`."""
        return 0 if self.effects is None else self.effects.in_curve.shape[1]

    @property
    def outcomes(self) -> tuple[Bool[Array, "process row"], Bool[Array, "process row"]]:
        """Whether each row is seen in each independent binary model, and whether it is a yes there."""
        if self.shared_stage is None:
            return stage_outcomes(self.level, self.n_levels)
        return (self.level >= self.shared_stage)[None], (self.level == self.shared_stage)[None]

    def offsets(self, coefficients: Array | None) -> Float[Array, " row"] | float:
        """What the effects, the thresholds and the trend add to each row's logit."""
        if self.effects is None or coefficients is None:
            return 0.0
        return jnp.sum(self.effects.x * self.effects.functions(coefficients)[self.point], axis=1)

    def separated(self) -> list["Problem"]:
        """Each independent binary model as a problem of its own, for a sweep."""
        if self.n_processes == 1:
            return [self]
        stages = zip(*stage_outcomes(np.asarray(self.level), self.n_levels), strict=True)
        levels: list[Any] = [np.where(seen, yes, -1) for seen, yes in stages]
        return [replace(self, level=level, n_levels=2, n_processes=1) for level in levels]

    def sharded(self, count: int) -> list["Problem"]:
        """The problem for each of so many runs of subjects, for a sweep.

        The last is filled up with subjects who never answered, which leaves the others' posterior as it was.
        """
        size, shards = -(-self.n_subjects // count), []
        for first in range(0, count * size, size):
            own = np.flatnonzero(
                (first <= np.asarray(self.subject)) & (np.asarray(self.subject) < first + size)
            )
            rows = {name: getattr(self, name) for name in ("subject", "point", "level", "shared_stage")}
            rows = jax.tree.map(lambda x, own=own: np.asarray(x)[own], rows)
            rows["subject"] -= first
            if (effects := self.effects) is not None:
                means = np.pad(effects.subject_means, ((0, count * size - self.n_subjects), (0, 0)))
                parts: dict[str, Any] = {
                    "x": np.asarray(effects.x)[own],
                    "subject_means": means[first:][:size],
                }
                effects = effects._replace(**parts)
            shards.append(replace(self, **rows, effects=effects, n_subjects=size, n_shards=count))
        return shards

    def layout(self, shards: int = 1) -> Layout:
        """For each shard: a table if the rows nearly fill one, or else their number, rounded up."""
        (_, cell, layer), cells = self._cells(), -(-self.n_subjects // shards) * len(self.times)
        size, most = cells * int(layer.max(initial=0) + 1), int(np.bincount(cell // cells).max())
        return Layout(size, True) if size * LEAST_FILL <= most else Layout(_rounded_up(most), False)

    def packed(self, layout: Layout | None = None) -> "Problem":
        """The same posterior for a sweep, but not for the model function, with unseen rows as padding.

        Data of about one size have one layout, and so one compilation. A fold can take that of the whole.
        """
        (size, is_table), (seen, cell, layer) = layout or self.layout(), self._cells()
        cells = self.n_subjects * len(self.times)
        places = layer * cells + cell if is_table else np.arange(len(seen))

        def spread(array: Any, blank: int = 0) -> Any:
            rows = np.full((size, *array.shape[1:]), blank, array.dtype)
            rows[places] = np.asarray(array)[seen]
            return rows

        places_in_table: Any = np.resize(np.arange(cells) if is_table else cell, size)
        return replace(
            self,
            subject=places_in_table // len(self.times),
            point=places_in_table % len(self.times),
            level=spread(self.level, -1),
            shared_stage=None if self.shared_stage is None else spread(self.shared_stage),
            effects=self.effects and self.effects._replace(x=spread(self.effects.x)),
            is_table=is_table,
        )

    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that are seen, each one's cell, and how many earlier rows share that cell."""
        first_stage = 0 if self.shared_stage is None else np.asarray(self.shared_stage)
        seen = np.flatnonzero(np.asarray(self.level) >= first_stage)
        cell = (np.asarray(self.subject) * len(self.times) + np.asarray(self.point))[seen]
        return seen, cell, pd.Series(cell).groupby(cell).cumcount().to_numpy()


def build_problem(panel: Any, priors: Any, kernel: Any, structure: Structure = NONPARAMETRIC) -> Problem:
    """The problem for a user's options."""
    return problem_of(specify(panel, priors, kernel, structure))


def problem_of(spec: Specification) -> Problem:
    """Put the data on their coarse-to-fine grid."""
    panel, structure = spec.panel, spec.structure
    usual = {
        "mu0": (-3.0, 3.0),
        "sigma2": (0.1, 30.0),
        "rho": (panel.window / 100, 2 * panel.window),
        "nu": (4.0, 30.0),
        "noise": (1e-5, 1.0),
        "trend": (-3.0, 3.0),
        "spline_variance": (0.1, 30.0),
        "curve_sd": (0.01, 2.0),
    }
    laws = {name: law for name, law in spec.laws.items() if name != "effect"}
    order = coarse_to_fine(panel.grid)
    ascending = np.argsort(order)
    copies = len(panel.levels) - 1 if structure.is_shared else 1
    stage, row = np.divmod(np.arange(copies * len(panel.level)), len(panel.level))
    arrays = {
        "times": panel.grid[order],
        "ascending": ascending,
        "subject": panel.subject[row],
        "point": ascending[panel.point[row]],
        "level": panel.level[row],
        "shared_stage": stage if structure.is_shared else None,
        "effects": _effects(spec, order, stage, row) if spec.terms.pieces else None,
        "design": None if structure.has_kernel else structure.design(panel.grid[order], panel.time),
    }
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return Problem(
            **jax.device_put(arrays),
            laws={name: law.traced() for name, law in laws.items()},
            starts={name: _start_range(law, usual.get(name, (0, 0))) for name, law in laws.items()},
            structure=structure,
            kernel=spec.kernel,
            hyperparameters=spec.hyperparameters,
            quantities=spec.quantities,
            n_subjects=len(panel.subjects),
            n_levels=len(panel.levels),
            n_processes=spec.n_processes,
        )


def require_double_precision() -> None:
    """Refuse to run where the Cholesky factor of `Psi` would be NaN."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "lfpt's models and kernels need double precision. "
            "Call numpyro.enable_x64() first, or run inside `with jax.enable_x64(True):`."
        )


def _rounded_up(size: int) -> int:
    """The next number with three significant bits."""
    unit = 2 ** max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit


def _effects(spec: Specification, order: np.ndarray, stage: np.ndarray, row: np.ndarray) -> Effects:
    panel, terms = spec.panel, spec.terms
    indicators = stage[:, None] == 1 + np.arange(len(terms.threshold_columns))
    x = np.hstack([panel.x[row], indicators, np.ones((len(row), len(terms.trend_columns)))])
    seen, subject = panel.level[row] >= stage, panel.subject[row]
    sums = np.stack([np.bincount(subject, seen * each, len(panel.subjects)) for each in (1, *x.T)], axis=1)
    of_effects = spec.laws["effect"].parameters[1] if panel.design else 0.0
    arrays: tuple[Any, ...] = (
        x,
        sums[:, 1:] / np.maximum(sums[:, :1], 1),
        terms.basis(panel.grid[order]),
        terms.column,
        1.0 * (terms.curve[:, None] == np.arange(len(terms.curves))),
        terms.fixed_sd(of_effects) * (terms.curve < 0),
        terms.outputs(),
    )
    return Effects(*arrays)


def _start_range(law: Law, usual: tuple[float, float]) -> np.ndarray:
    """The middle 80% of the prior's mass among usual values, or of all its mass if it has none there.

    Vague priors reach values such as 1e300, where no chain can start.
    """
    prior = law.scipy()
    low, high = prior.cdf(usual)
    if high - low < 1e-6:
        low, high = 0.0, 1.0
    return prior.ppf(low + (high - low) * np.array([0.1, 0.9]))
