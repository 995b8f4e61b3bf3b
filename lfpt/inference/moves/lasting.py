"""A change in the variance of the subjects' levels that leaves the shape of every curve as it was.

With `w` the weights of a curve's least-squares level, `M = I + (g - 1) 1 w'` multiplies that level by `g`.
`M Psi M'` is `Psi` with another lasting part, so `Sigma` can become `M Sigma M'` at almost no cost to its
prior, however large `nu` is. Slopes use this to give the curves the variance that their pivot gives up.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import half_log_determinant, solve_lower, whiten_rows
from lfpt.inference.state import Hyper, Position, Target
from lfpt.models.kernels import Constant


class Lasting:
    """The curves of a kernel with no lasting part are left alone: `g` is then 1."""

    def __init__(self, position: Position, target: Target) -> None:
        self._position, self._target, hyper = position, target, position.hyper
        terms, ones = target.data.covariance.kernel._terms, jnp.ones(len(position.factor))
        self._is_free, self.weights = len(terms) > 1 and terms[0] == Constant(), 0 * ones
        if self._is_free:
            self._passing = hyper["sigma2"] * (1 - hyper["share"])
            root = cholesky(target.psi(hyper | {"sigma2": self._passing, "share": jnp.zeros(())}))
            weights = solve_lower(root, solve_lower(root, ones), transposed=True)
            self.weights = weights / weights.sum()
            # What the passing part gives the level's variance.
            self._floor = 1 / (weights.sum() * target.data.covariance.psi_scale(hyper))

    def stretch(self, gain: Float[Array, ""]) -> Float[Array, ""]:
        """The `g` by which the level's variance grows by so much. NaN if there is none."""
        if not self._is_free:
            return jnp.ones(())
        return jnp.sqrt(1 + gain / jnp.sum((self.weights @ self._position.factor) ** 2))

    def log_prior(self, stretch: Float[Array, ""]) -> Float[Array, ""]:
        """That of `sigma2`, `share` and `Sigma`, as a density in the level's variance."""
        if not self._is_free:
            return jnp.zeros(())
        values, factor = self._values(stretch), self._position.factor
        root = cholesky(self._target.psi(self._position.hyper | values))
        bartlett = solve_lower(factor, root + (1 / stretch - 1) * self.weights @ root)
        degrees = self._position.hyper["nu"] + len(root) - 1
        wishart = degrees * (half_log_determinant(root) - jnp.log(stretch)) - jnp.sum(bartlett**2) / 2
        return self._target.log_prior(values) + log_jacobian(values["sigma2"]) + wishart

    def stretched(self, position: Position, stretch: Float[Array, ""]) -> Position:
        """The position, whose deviations may have moved, after `M`."""
        if not self._is_free:
            return position
        position = position.with_hyper(**self._values(stretch))
        moved = position.factor + (stretch - 1) * self.weights @ position.factor
        factor, root = cholesky(moved @ moved.T), cholesky(self._target.psi(position.hyper))
        return position._replace(
            root=root,
            bartlett=solve_lower(factor, root),
            factor=factor,
            mean=solve_lower(factor, moved @ position.mean),
            deviations=whiten_rows(factor, position.deviations @ moved.T),
        )

    def _values(self, stretch: Array) -> Hyper:
        hyper = self._position.hyper
        lasting = hyper["sigma2"] * hyper["share"]
        lasting += (stretch**2 - 1) * (lasting + self._floor)
        return {"sigma2": lasting + self._passing, "share": lasting / (lasting + self._passing)}


def log_jacobian(sigma2: Array) -> Array:
    """From the variances of the lasting part and the passing one to `sigma2` and `share`."""
    return -jnp.log(sigma2)
