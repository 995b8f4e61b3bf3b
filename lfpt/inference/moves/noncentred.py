"""The non-centred parameterisation of all that the subjects share: a priori, reals of about unit size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from lfpt._util.lapack import cholesky
from lfpt.inference.moves.interweave_hyper import chi_centres, log_bartlett
from lfpt.inference.state import Position, Target
from lfpt.models.covariances.inverse_wishart import covariance_factor

# The rows of B that count as coarse.
COARSE_TIMES = 12


class NonCentred:
    """The hyperparameters, `B`, the whitened mean and the whitened coefficients, as one vector.

    The fine rows of `B` come last. The first `n_coarse` entries are those that the data tie together.
    """

    def __init__(self, position: Position, target: Target) -> None:
        self._position, self._target = position, target
        hyper, n_times = position.hyper, len(position.factor)
        free = target.unconstrained(hyper)
        free["mu0"] /= target.data.prior("mu0").scale
        white = target.data.mean.whiten(position.mean, hyper)
        if position.coefficients is not None:
            white["coefficients"] = position.coefficients / target.effects.prior_sd(hyper)
        row, column = np.tril_indices(n_times)
        entries = (position.bartlett - jnp.diag(chi_centres(hyper["nu"], n_times)))[row, column]
        self.point, self._unravel = ravel_pytree((free, white, entries))
        self.n_coarse = len(self.point) - int(np.sum(row >= COARSE_TIMES))

    def at(self, point: Float[Array, " coordinate"]) -> tuple[Float[Array, ""], Position]:
        """The log prior density of these coordinates, and the position that has them."""
        target, n_times = self._target, len(self._position.factor)
        free, white, entries = self._unravel(point)
        hyper, log_prior = target.constrained(free | {"mu0": free["mu0"] * target.data.prior("mu0").scale})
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
            moved["coefficients"] = white["coefficients"] * target.effects.prior_sd(hyper)
        log_prior += log_bartlett(hyper["nu"], bartlett) + log_standard_normal(white)
        return log_prior, self._position._replace(hyper=hyper, **moved)


def log_standard_normal(arrays: Any) -> Float[Array, ""]:
    """The log density of all the entries of a tree of arrays, up to a constant."""
    return -sum((jnp.sum(x**2) for x in jax.tree.leaves(arrays)), jnp.zeros(())) / 2
