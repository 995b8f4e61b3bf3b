"""The non-centred parameterisation of all that the subjects share: a priori, reals of about unit size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import solve_lower, weighted_gram
from lfpt.inference.moves.gaps import GapDensity
from lfpt.inference.moves.interweave_hyper import chi_centres, log_bartlett
from lfpt.inference.state import Position, Target
from lfpt.models.covariances.inverse_wishart import covariance_factor

# The rows of B that count as coarse.
COARSE_TIMES = 12
# The coordinates of learned curves have a conditional precision of about the square of this.
LEARNED_SCALE = 3.0


class NonCentred:
    """The hyperparameters, `B`, the whitened mean and coefficients, and any gaps, as one vector.

    Clusters, and the spreads of learned curves and of gaps, are held. The fine rows of `B` come last.
    The first `n_coarse` entries are those that the data tie together.
    """

    def __init__(self, position: Position, target: Target, information: Any = None) -> None:
        """`information` is about what the rows say of each learned function at each time."""
        self._position, self._target = position, target
        hyper, n_times = position.hyper, len(position.factor)
        free = target.unconstrained({name: x for name, x in hyper.items() if name in target.data.priors})
        if "mu0" in free:
            free["mu0"] /= target.data.prior("mu0").scale
        white = target.data.mean.whiten(position.mean, hyper)
        if position.coefficients is not None:
            at, effects = target.effects.independent
            white["coefficients"] = position.coefficients[at] / effects.prior_sd(hyper)
        if learned := target.data.learned:
            # The prior would make these far too free for the data, and by a factor that keeps changing.
            roots = learned.roots(position.spreads)
            precisions = jnp.eye(roots.shape[1]) + jax.vmap(weighted_gram)(
                learned.cosines @ roots, information
            )
            inner = cholesky(precisions) / LEARNED_SCALE
            self._to_white = solve_lower(inner, jnp.broadcast_to(jnp.eye(roots.shape[1]), roots.shape), True)
            self._roots = roots
            white["learned"] = jnp.matvec(inner.mT, solve_lower(roots, position.coefficients[learned.places]))
        if position.cuts:
            self._gap_density = GapDensity(target)
            self._gap_scale = self._gap_density.scale(position.cuts) / LEARNED_SCALE
            white["gaps"] = position.cuts["gap_white"] * self._gap_scale
        row, column = np.tril_indices(n_times)
        entries = (position.bartlett - jnp.diag(chi_centres(hyper["nu"], n_times)))[row, column]
        self.point, self._unravel = ravel_pytree((free, white, entries))
        self.n_coarse = len(self.point) - int(np.sum(row >= COARSE_TIMES))

    def at(self, point: Float[Array, " coordinate"]) -> tuple[Float[Array, ""], Position]:
        """The log prior density of these coordinates, and the position that has them."""
        target, n_times = self._target, len(self._position.factor)
        free, white, entries = self._unravel(point)
        if "mu0" in free:
            free["mu0"] *= target.data.prior("mu0").scale
        values, log_prior = target.constrained(free)
        hyper = self._position.hyper | values
        row, column = np.indices((n_times, n_times))
        below = jnp.tril(entries[row * (row + 1) // 2 + np.minimum(row, column)])
        bartlett = below + jnp.diag(chi_centres(hyper["nu"], n_times))
        root = cholesky(target.psi(hyper))
        moved: dict[str, Any] = {
            "root": root,
            "bartlett": bartlett,
            "factor": covariance_factor(root, bartlett),
            "mean": target.data.mean.unwhiten(white, hyper, n_times),
        }
        if "coefficients" in white:
            at, effects = target.effects.independent
            found = self._position.coefficients.at[at].set(white["coefficients"] * effects.prior_sd(hyper))
            if learned := target.data.learned:
                white["learned"] = jnp.matvec(self._to_white, white["learned"])
                found = found.at[learned.places].set(jnp.matvec(self._roots, white["learned"]))
            moved["coefficients"] = found
        if "gaps" in white:
            moved["cuts"] = self._position.cuts | {"gap_white": white.pop("gaps") / self._gap_scale}
            log_prior += self._gap_density(moved["cuts"])
        log_prior += log_bartlett(hyper["nu"], bartlett) + log_standard_normal(white)
        return log_prior, self._position._replace(hyper=hyper, **moved)


def log_standard_normal(arrays: Any) -> Float[Array, ""]:
    """The log density of all the entries of a tree of arrays, up to a constant."""
    return -sum((jnp.sum(x**2) for x in jax.tree.leaves(arrays)), jnp.zeros(())) / 2
