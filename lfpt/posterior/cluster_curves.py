"""What clusters add to a process's logits at any times: fitted ones' curves, and the spread of new ones'."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from lfpt.data.panel import Panel
from lfpt.posterior.draws import ALL, Posterior

# A position among the fitted clusters in each tier, or -1 for a new one.
Membership = Int[np.ndarray, "*row tier"]


def members(panel: Panel) -> Int[np.ndarray, "subject tier"]:
    """Each subject's clusters. A panel that has none has no tiers."""
    return panel.clusters.member if panel.clusters else np.empty((len(panel.subjects), 0), int)


class ClusterCurves(NamedTuple):
    """A process with no clusters of its own has no shapes, and all here is zero. Linked stages are such.

    Where `cluster` is left out, every tier's is new.
    """

    effects: Float[np.ndarray, "process sample cluster shape"]
    sd: Float[np.ndarray, "process sample tier shape"]
    basis: Float[np.ndarray, "time shape"]

    @classmethod
    def at(cls, posterior: Posterior, times: Float[np.ndarray, " time"]) -> Self:
        """At these numbers."""
        panel, lead = posterior.panel, (posterior.family.n_processes, len(posterior.samples()))
        if posterior.clusters is None:
            sizes = len(panel.clusters.tier) if panel.clusters else 0, members(panel).shape[1]
            effects, sd = (np.empty((*lead, size, 0)) for size in sizes)
            return cls(effects, sd, np.empty((len(times), 0)))
        basis = posterior.clusters.basis(panel, times)
        part = np.minimum(np.arange(basis.shape[1]), 1)
        return cls(
            posterior.by_process("cluster_effect"), posterior.by_process("cluster_sd")[..., part], basis
        )

    def fitted(
        self, cluster: Membership, samples: Any = ALL
    ) -> Float[np.ndarray, "process sample *row time"]:
        """The sum of the fitted ones' curves."""
        return self._sums(cluster, samples) @ self.basis.T

    def variance(
        self, cluster: Membership | None = None, samples: Any = ALL
    ) -> Float[np.ndarray, "process sample *row time"]:
        """That of the sum of the new ones'."""
        return self.spreads(cluster, samples) @ self.basis.T**2

    def covariance(
        self, cluster: Int[np.ndarray, " tier"] | None = None, samples: Any = ALL
    ) -> Float[np.ndarray, "process sample time time"]:
        """Likewise."""
        return self.spreads(cluster, samples)[..., None, :] * self.basis @ self.basis.T

    def drawn(
        self, generator: np.random.Generator, size: int, cluster: Membership | None = None, samples: Any = ALL
    ) -> Float[np.ndarray, "process sample subject time"]:
        """The sum of both kinds for so many subjects, no two of whom share a new cluster."""
        cluster = np.broadcast_to(-1 if cluster is None else cluster, (size, self.sd.shape[2]))
        sd = np.sqrt(self.spreads(cluster, samples))
        return (self._sums(cluster, samples) + sd * generator.standard_normal(sd.shape)) @ self.basis.T

    def known(
        self, cluster: Int[np.ndarray, "row tier"], time: Int[np.ndarray, " row"]
    ) -> tuple[Float[np.ndarray, "process sample row"], Float[np.ndarray, "process sample row"]]:
        """Each row's fitted curves at its own time, and the variance that new ones would have instead."""
        basis, spreads = self.basis[time], (cluster >= 0) @ self.sd**2
        return np.vecdot(self._sums(cluster, ALL), basis), np.vecdot(spreads, basis**2)

    def spreads(
        self, cluster: Membership | None = None, samples: Any = ALL
    ) -> Float[np.ndarray, "process sample *row shape"]:
        """The variance of the new ones' weight on each shape."""
        return (np.ones(self.sd.shape[2]) if cluster is None else cluster < 0) @ self.sd[:, samples] ** 2

    def _sums(self, cluster: Membership, samples: Any) -> Float[np.ndarray, "process sample *row shape"]:
        return np.sum(self.effects[:, samples][:, :, cluster] * (cluster >= 0)[..., None], axis=-2)
