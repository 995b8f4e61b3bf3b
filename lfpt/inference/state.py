"""What the moves read and write, for one process of one chain."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax, nn, random
from jax.ops import segment_sum
from jaxtyping import Array, Bool, Float, Key
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import Transform

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import sum_of_logs
from lfpt.inference import streams
from lfpt.models.clusters import Tree
from lfpt.models.covariances.inverse_wishart import covariance_factor
from lfpt.models.effects import Effects
from lfpt.models.functions import link_sites, reported_sites
from lfpt.models.model_data import ModelData
from lfpt.models.terms.learned import LearnedCurves, Spreads

Hyper = dict[str, Array]
Maps = dict[str, Transform] | None
# The name of the mapped axis over the shards of the subjects.
SHARDS = "shard"
# A value within this share of a bound counts as outside. One that rounded to the bound could never leave it.
MARGIN = 1e-12


@dataclass(frozen=True)
class Target:
    """The density that a move samples: the flat list of rows, with one process's outcomes.

    It may hold one shard of the subjects. So a move passes every sum over subjects or rows through `total`,
    and takes their random numbers from `own_key`. All else is then the same on every shard.
    """

    data: ModelData
    seen: Bool[Array, " row"]
    yes: Bool[Array, " row"]
    # The link's curves, which the process takes as given, and what its slopes add to each row.
    link: Float[Array, "subject time"] | None = None
    link_slopes: Float[Array, " row"] | float = 0.0

    @property
    def n_subjects(self) -> int:
        """The subjects of all shards."""
        return self.data.n_subjects * self.data.n_shards

    def total(self, sums: Any) -> Any:
        """Add up a tree of arrays over the shards. Nothing else crosses between devices."""
        return lax.psum(sums, SHARDS) if self.data.n_shards > 1 else sums

    def average(self, table: Float[Array, "subject ..."]) -> Float[Array, "..."]:
        """The mean over the subjects of all shards."""
        return self.total(table.mean(axis=0)) / self.data.n_shards

    def own_key(self, key: Key[Array, ""]) -> Key[Array, ""]:
        """A key that differs from shard to shard."""
        return random.fold_in(key, lax.axis_index(SHARDS)) if self.data.n_shards > 1 else key

    def at_rows(self, table: Float[Array, "subject time"]) -> Float[Array, " row"]:
        """Look up each row's cell."""
        if self.data.is_table:
            return jnp.tile(table.ravel(), len(self.seen) // table.size)
        return table.ravel().at[self._cell].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def offsets(self, position: "Position") -> Float[Array, " row"] | float:
        """What the terms, any thresholds, clusters, slopes and link add to each row's logit."""
        offsets = self.data.offsets(position.coefficients)
        offsets = offsets - self.data.thresholds(position.cuts) if position.cuts else offsets
        offsets = offsets + self.at_rows(self.of_clusters(position)) if position.clusters else offsets
        offsets = offsets + self.data.of_slopes(position.slopes) if position.slopes else offsets
        offsets = offsets + self.data.by_row["held"] if "held" in self.data.by_row else offsets
        return offsets if self.link is None else offsets + position.hyper["loading"] * self.of_link

    @property
    def of_link(self) -> Float[Array, " row"]:
        """What each row's loading multiplies."""
        return self.at_rows(cast(Array, self.link)) + self.link_slopes

    def of_clusters(self, position: "Position") -> Any:
        """What any clusters add to each subject's curve."""
        return cast(Tree, self.data.clusters).table(position.clusters) if position.clusters else 0.0

    def logits(self, position: "Position") -> Float[Array, " row"]:
        """Each row's logit, but for `eps`."""
        return self.at_rows(position.signal) + self.offsets(position)

    def to_table(self, rows: Float[Array, " row"], order: int = 1) -> Float[Array, "subject time"]:
        """Add up the rows of each cell. They are derivatives of this `order` in the rows' logits."""
        shape = self.data.n_subjects, len(self.data.times)
        if self.data.is_table:
            return rows.reshape(-1, *shape).sum(axis=0)
        return (
            jnp.zeros(shape[0] * shape[1], rows.dtype)
            .at[self._cell]
            .add(rows, wrap_negative_indices=False)
            .reshape(shape)
        )

    def by_subject(self, rows: Float[Array, "row ..."], order: int = 1) -> Float[Array, "subject ..."]:
        """Likewise, those of each subject."""
        if self.data.is_table:
            return rows.reshape(-1, self.data.n_subjects, len(self.data.times), *rows.shape[1:]).sum((0, 2))
        return segment_sum(rows, self.data.subject, self.data.n_subjects)

    def log_likelihood(self, logits: Float[Array, " row"]) -> Float[Array, ""]:
        """The exact Bernoulli log likelihood. A row that is not seen adds `log(1/2)`."""
        margin = jnp.where(self.seen, jnp.where(self.yes, 1.0, -1.0), 0.0) * logits
        return self.total(jnp.minimum(margin, 0.0).sum() - sum_of_logs(1 + jnp.exp(-jnp.abs(margin))))

    def slope(self, logits: Float[Array, " row"]) -> Float[Array, " row"]:
        """Its gradient, in the precision of the logits."""
        return jnp.where(self.seen, self.yes - nn.sigmoid(logits), 0)

    def curvature(self, logits: Float[Array, " row"]) -> Float[Array, " row"]:
        """The gradient's rate of fall."""
        return self.seen * nn.sigmoid(logits) * nn.sigmoid(-logits)

    def by_time(self, rows: Float[Array, "row ..."]) -> Float[Array, "time ..."]:
        """Add up the rows of all shards at each time."""
        return self.total(segment_sum(rows, self.data.point, len(self.data.times)))

    def unconstrained(self, values: Hyper, own: Maps = None) -> Hyper:
        """Hyperparameters, mapped from their priors' supports to the real line, or by a move's `own` maps."""
        return {name: self._map(name, own).inv(x) for name, x in values.items()}

    def constrained(self, free: Hyper, own: Maps = None) -> tuple[Hyper, Float[Array, ""]]:
        """The way back, with the log prior density of `free`."""
        maps = {name: self._map(name, own) for name in free}
        values = {name: maps[name](x) for name, x in free.items()}
        jacobian = sum(maps[name].log_abs_det_jacobian(x, values[name]).sum() for name, x in free.items())
        return values, self.log_prior(values) + jacobian

    def log_prior(self, values: Hyper) -> Float[Array, ""]:
        """The log prior density of the named hyperparameters, minus infinity outside their supports."""
        priors = {name: self.data.prior(name) for name in values}
        terms = [
            jnp.where(_is_inside(priors[k].support, x), priors[k].log_prob(x), -jnp.inf)
            for k, x in values.items()
        ]
        return jnp.stack([term.sum() for term in terms]).sum()

    def psi(self, hyper: Hyper) -> Float[Array, "time time"]:
        """`Psi` on the grid."""
        return self.data.covariance.psi(hyper, self.data.times)

    def mean_variance(self, hyper: Hyper) -> Float[Array, ""]:
        """The prior variance of the whitened mean: `nu - 3`, or 0 in the constant-mean model."""
        return self.data.mean.variance(hyper)

    @property
    def effects(self) -> Effects:
        """The effects, for the moves that run only if there are any."""
        return cast(Effects, self.data.effects)

    @property
    def learned(self) -> LearnedCurves:
        """Likewise."""
        return cast(LearnedCurves, self.data.learned)

    def _map(self, name: str, own: Maps) -> Transform:
        return own[name] if own and name in own else biject_to(self.data.prior(name).support)

    @property
    def _cell(self) -> Array:
        return self.data.subject * len(self.data.times) + self.data.point


class Position(NamedTuple):
    """A point in the posterior. Every move keeps `factor @ bartlett == root == chol(Psi)`.

    With `F` the factor: `Sigma = F F'`, `mu = mu0 + F mean` and `Z_i = mu + F deviations_i`.
    A priori `mean` is `N(0, nu - 3)` and `deviations` is standard normal. A trend is in `coefficients`,
    and is not part of `mu` or `Z` here.
    """

    hyper: Hyper
    root: Float[Array, "time time"]
    bartlett: Float[Array, "time time"]
    factor: Float[Array, "time time"]
    mean: Float[Array, " time"]
    deviations: Float[Array, "subject time"]
    eps: Float[Array, " row"]
    # None in a model with no effects.
    coefficients: Any = None
    # The `Spreads` of any learned curves.
    spreads: Any = None
    # The `Kinds` of the subjects, where some may be stayers. Of linked stages, the link has them.
    kinds: Any = None
    # The latent sites of any gaps between thresholds, clusters and slopes. None is part of `Z` here.
    cuts: Any = None
    clusters: Any = None
    slopes: Any = None

    @property
    def mu(self) -> Float[Array, " time"]:
        """The mean curve."""
        return self.hyper["mu0"] + self.factor @ self.mean

    @property
    def signal(self) -> Float[Array, "subject time"]:
        """`Z`, the subjects' curves."""
        return self.hyper["mu0"] + (self.deviations + self.mean) @ self.factor.T

    def with_hyper(self, **values: Array) -> "Position":
        """Change hyperparameters and nothing else."""
        return self._replace(hyper=self.hyper | values)


class Beside(NamedTuple):
    """The living's position and the hazard's."""

    living: Any
    hazard: Position


class Evidence(NamedTuple):
    """The likelihood of `Z` given the Polya-Gamma weights, with `eps` integrated out.

    Its logarithm is `sum(pull * Z - weight * Z^2 / 2)`. The moves that use it see no rows, so
    replicates, and anything else that adds to a row's logit, need no change in them.
    """

    weight: Float[Array, "subject time"]
    pull: Float[Array, "subject time"]

    def slope(self, signal: Array) -> Float[Array, "subject time"]:
        """The gradient of the log likelihood."""
        return self.pull - self.weight * signal


def _is_inside(support: Any, value: Array) -> Array:
    inside = support(value)
    for name, sign in ("lower_bound", 1), ("upper_bound", -1):
        if (bound := getattr(support, name, None)) is not None:
            inside &= sign * (value - bound) > MARGIN * jnp.abs(bound)
    return inside


def starting_hyper(key: Key[Array, ""], data: ModelData, shape: tuple[int, ...] = ()) -> Hyper:
    """Hyperparameters spread over the bulk of their priors, so that chains start apart."""
    shares = random.uniform(key, (len(data.starts), *shape))
    ends = {name: jnp.asarray(bounds) for name, bounds in data.starts.items()}
    return {
        k: ends[k][0] + share * (ends[k][1] - ends[k][0])
        for k, share in zip(sorted(ends), shares, strict=True)
    }


def starting_position(key: Key[Array, ""], target: Target) -> Position:
    """Dispersed hyperparameters, and curves of the size that those imply."""
    data, n_times = target.data, len(target.data.times)
    hyper_key, curve_key = random.split(key)
    hyper = starting_hyper(hyper_key, data)
    hyper, spreads = {"mu0": jnp.zeros(())} | hyper, None
    hyper = hyper if data.is_link else {"noise": jnp.zeros(())} | hyper
    if data.n_curves:
        hyper["curve_sd"] = jnp.full(data.n_curves, hyper["curve_sd"])
    elif learned := data.learned:
        (size, scales), events = (len(learned.column), len(learned.kernels)), learned.events.shape[1]
        scale_sd = jnp.full((size, scales), hyper.pop("curve_sd") / scales**0.5)
        spreads = Spreads(scale_sd, jnp.full((size, events), 0.5, float))
    coefficients = None if data.effects is None else jnp.zeros(len(data.effects.column))
    if not data.covariance.has_curves:
        none, factor = jnp.zeros(()), data.covariance.factor(hyper, data.times)
        curves = jnp.zeros(1), jnp.zeros((data.n_subjects, 1))
        return Position(hyper, none, none, factor, *curves, none, coefficients, spreads)
    root = cholesky(target.psi(hyper))
    bartlett = jnp.diag(jnp.sqrt(hyper["nu"] + jnp.arange(n_times)))
    mean, own = (
        streams.normal(x, (data.n_subjects + 1, n_times)) for x in (curve_key, target.own_key(curve_key))
    )
    return Position(
        hyper=hyper,
        root=root,
        bartlett=bartlett,
        factor=covariance_factor(root, bartlett),
        mean=mean[0] * data.mean.n_curves,
        deviations=own[1:],
        eps=jnp.zeros(len(data.point) if data.has_errors else ()),
        coefficients=coefficients,
        spreads=spreads,
    )


def model_sites(position: Position, data: ModelData) -> dict[str, Array]:
    """The position as the latent and deterministic sites of the model function."""
    hyper, coefficients, spreads = position.hyper, position.coefficients, position.spreads
    sites = {name: x for name, x in hyper.items() if name in data.priors}
    sites |= (position.cuts or {}) | (position.clusters or {})
    if data.slopes and position.slopes:
        sites |= position.slopes | data.slopes.reported(position.slopes, position.factor)
    if data.covariance.has_curves:
        sites |= {
            "bartlett_chi2": jnp.diag(position.bartlett) ** 2,
            "bartlett_below": position.bartlett[np.tril_indices(len(data.times), -1)],
            **data.mean.whiten(position.mean, hyper),
            "Z_white": position.deviations,
        }
    if data.is_link:
        return sites | link_sites(data, position.factor, position.signal, position.clusters)
    if data.has_errors:
        sites["eps_white"] = position.eps / jnp.sqrt(hyper["noise"])
    if data.effects is not None:
        sites["coefficients_white"] = data.effects.whitened(coefficients, hyper, spreads)
    curves = position.factor, position.mu, position.signal
    sites |= reported_sites(
        data, hyper["mu0"], *curves, coefficients, spreads, position.cuts, position.clusters
    )
    return sites | spreads.latents() if spreads else sites
