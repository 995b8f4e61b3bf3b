"""Clusters: each adds a level and a smooth curve to its subjects' logits, with spreads for its tier.

A process's `Z` includes them, and its `mu` and `variance` do not. Of linked stages, the link has them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from lfpt._util.messages import count
from lfpt.data.clusters import Clusters
from lfpt.data.panel import Panel
from lfpt.models.means.base import standard_normal
from lfpt.models.parts import Part, Quantity
from lfpt.models.terms.bases import Waves

MOST_WAVES = 4
# The gamma priors of the two spreads. That of the levels has no density at zero, where few clusters would
# let it collapse. That of the curves has most there, so a curve needs evidence.
PARTS, SHAPES, RATES = ("level", "curve"), np.array([2.0, 1.0]), np.array([1.5, 2.0])

Sites = Mapping[str, Any]


class Trades(NamedTuple):
    """Changes of the population that the clusters can take up, so that no logit moves."""

    mu0: Float[Array, " trade"]
    coefficients: Float[Array, "trade coefficient"]
    # What each cluster gives up, in the shape that has a one.
    clusters: Float[Array, "trade cluster"]
    shape: Float[Array, "trade shape"]


class Tree(NamedTuple):
    """`ClusterEffects` as arrays. Positions count within a tier, and the first tier's parent is 0."""

    parents: tuple[Int[Array, " cluster"], ...]
    # Each subject's innermost cluster, or -1.
    leaf: Int[Array, " subject"]
    basis: Float[Array, "time shape"]
    rates: Float[Array, " 2"]
    trades: Trades

    @property
    def prior(self) -> dist.Distribution:
        """That of `cluster_sd`."""
        return dist.Gamma(SHAPES, self.rates, validate_args=False).expand((len(self.parents), 2)).to_event()

    def latents(self) -> dict[str, dist.Distribution]:
        """The sites behind the effects."""
        size = sum(map(len, self.parents))
        return {"cluster_sd": self.prior, "cluster_white": standard_normal(size, self.basis.shape[1])}

    def by_shape(self, sd: Float[Array, "tier 2"]) -> Float[Array, "tier shape"]:
        """The prior standard deviations of each tier's effects."""
        return sd[:, np.minimum(np.arange(self.basis.shape[1]), 1)]

    def by_cluster(self, sd: Float[Array, "tier 2"]) -> Float[Array, "cluster shape"]:
        """The same for each cluster."""
        return self.by_shape(sd)[np.repeat(np.arange(len(sd)), [*map(len, self.parents)])]

    def effects(self, sites: Sites) -> Float[Array, "cluster shape"]:
        """From the latent sites."""
        return self.by_cluster(sites["cluster_sd"]) * sites["cluster_white"]

    def sums(self, sites: Sites) -> Float[Array, "subject shape"]:
        """The effects of all of each subject's clusters."""
        total, ends = jnp.zeros((1, self.basis.shape[1])), np.cumsum([*map(len, self.parents)])
        for parent, own in zip(self.parents, jnp.split(self.effects(sites), ends[:-1]), strict=True):
            total = total[parent] + own
        return jnp.pad(total, ((0, 1), (0, 0)))[self.leaf]

    def table(self, sites: Sites) -> Float[Array, "subject time"]:
        """What those add to the subject's curve."""
        return self.sums(sites) @ self.basis.T

    def stretched(self, sites: Sites, log_factor: Array) -> tuple[dict[str, Array], Array]:
        """The sites of effects that are so many times as large, and their log prior with its Jacobian."""
        sd = sites["cluster_sd"] * jnp.exp(log_factor)
        return {**sites, "cluster_sd": sd}, self.prior.log_prob(sd) + sd.size * log_factor


@dataclass(frozen=True)
class ClusterEffects(Part):
    """Their spreads' priors are for logits that will be multiplied by about `loading`."""

    loading: float = 1.0

    def basis(self, panel: Panel, times: np.ndarray) -> Float[np.ndarray, "time shape"]:
        """A level, and curves with a mean square of 1 over the grid. It is part of the file format."""
        return Waves(panel.grid, MOST_WAVES).at(times)

    def tree(self, panel: Panel, times: np.ndarray, trades: Trades) -> Tree:
        """For the grid in this order."""
        clusters = _clusters(panel)
        starts = np.searchsorted(clusters.tier, np.arange(len(clusters.columns)))
        above = np.append(-1, starts[:-1])[clusters.tier]
        parents = tuple(np.split(clusters.parent - above, starts[1:]))
        leaf = np.maximum(clusters.member[:, -1] - starts[-1], -1)
        arrays: tuple[Any, ...] = parents, leaf, self.basis(panel, times), RATES * self.loading, trades
        return Tree(*arrays)

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        clusters, size = _clusters(panel), self.basis(panel, panel.grid[:1]).size
        spreads = {"tier": np.array(clusters.columns, object), "part": np.array(PARTS, object)}
        shapes = np.array(["level", *(f"curve {k}" for k in range(1, size))], object)
        effects = {"cluster": np.array(clusters.names, object), "shape": shapes}
        return {
            "cluster_sd": Quantity(tuple(spreads), spreads),
            "cluster_effect": Quantity(tuple(effects), effects, None),
        }

    def summary(self, panel: Panel) -> str:
        return f"clusters ({' within '.join(reversed(_clusters(panel).columns))})"

    def methods(self, panel: Panel) -> str:
        tiers = zip(_clusters(panel).columns, _clusters(panel).labels, strict=True)
        named = ", and within those ".join(f"{count(len(x), 'cluster')} by {name}" for name, x in tiers)
        return (
            f"Subjects were in {named}. Each cluster added a normal level and a smooth curve to its "
            "subjects' logits. The population is that of all such clusters, seen or not."
        )


def _clusters(panel: Panel) -> Clusters:
    return cast(Clusters, panel.clusters)
