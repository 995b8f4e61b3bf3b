"""Partial centring: the curves' broad shapes stay where the data hold them while `F` changes.

Under a Gaussian surrogate for the likelihood, each subject's deviation and the subjects' average are Gaussian
given `F`. Their standardised residuals are held. Any surrogate gives the right posterior: a close one only
makes the curves move as if they had been integrated out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lfpt._util.lapack import cholesky, triangular_solve
from lfpt._util.linalg import half_log_determinant, weighted_gram, whiten_rows
from lfpt.inference.state import Position, Target

# The columns of F whose scores are carried. The data say little of finer ones, which are held.
# The default kernel is rough, and gives the fine ones more to say.
CARRIED, ROUGH_CARRIED = 24, 48


class Surrogate(NamedTuple):
    """The log likelihood `sum(pull * Z - weight * Z^2 / 2)`, with the same weights for every subject."""

    weight: Float[Array, " time"]
    pull: Float[Array, "subject time"]

    @classmethod
    def blank(cls, position: Position) -> "Surrogate":
        """One that carries nothing."""
        return cls(jnp.zeros_like(position.mean), jnp.zeros_like(position.deviations))

    def learned(self, curves: Array, position: Position, target: Target, rate: Array) -> "Surrogate":
        """Move towards the likelihood's average curvature and its slope, at a position with these `Z`."""
        logits = target.logits(position) + position.eps
        curvature = target.average(target.to_table(target.curvature(logits), order=2))
        weight = self.weight + rate * (curvature - self.weight)
        pull = weight * curves + target.to_table(target.slope(logits))
        return Surrogate(weight, self.pull + rate * (pull - self.pull))


class Gaussian(NamedTuple):
    """Rows `x` for which `x root - centre` is standard normal."""

    root: Float[Array, "carried carried"]
    centre: Float[Array, "n carried"]

    @classmethod
    def of(cls, precision: Array, linear: Array) -> "Gaussian":
        """From the natural parameters."""
        root = cholesky(precision)
        return cls(root, whiten_rows(root, linear))

    def standardise(self, rows: Array) -> Array:
        """The residuals of these rows."""
        return rows @ self.root - self.centre

    def restore(self, residuals: Array) -> Array:
        """The rows with these residuals."""
        return triangular_solve(self.root, residuals + self.centre, left_side=False, transposed=False)


class PartialCentring:
    """The residuals of one position, which can be put back under other hyperparameters and factors."""

    def __init__(self, position: Position, target: Target, surrogate: Surrogate) -> None:
        self._position, self._target, self._weight = position, target, surrogate.weight
        self._size = ROUGH_CARRIED if target.data.covariance.is_rough else CARRIED
        self._has_mean = target.data.mean.n_curves > 0
        pull = surrogate.pull - surrogate.weight * position.hyper["mu0"]
        self._total = target.total(pull.sum(axis=0, keepdims=True))
        self._pull = pull - self._has_mean * self._total / target.n_subjects
        scores = position.deviations[:, : self._size]
        rows = scores, position.mean[: self._size] + target.average(scores)[None]
        gaussians = self._gaussians(position.hyper["nu"], position.factor)
        self._residuals = [gaussian.standardise(x) for gaussian, x in zip(gaussians, rows, strict=False)]

    def to(self, nu: Array, factor: Float[Array, "time time"]) -> tuple[Array, dict[str, Any]]:
        """The log prior density of the residuals, and the `deviations` and `mean` that have them."""
        gaussians, old, target = self._gaussians(nu, factor), self._position, self._target
        scores, *average = (
            gaussian.restore(x) for gaussian, x in zip(gaussians, self._residuals, strict=True)
        )
        moved = {"deviations": old.deviations.at[:, : self._size].set(scores)}
        value = target.total(log_jacobian(gaussians[0]) - jnp.sum(scores**2) / 2)
        if self._has_mean:
            mean = average[0][0] - target.average(scores)
            moved["mean"] = (old.mean * jnp.sqrt((nu - 3) / (old.hyper["nu"] - 3))).at[: self._size].set(mean)
            value += log_jacobian(gaussians[1]) - (mean @ mean / (nu - 3) + len(mean) * jnp.log(nu - 3)) / 2
        return value, moved

    def _gaussians(self, nu: Array, factor: Float[Array, "time time"]) -> list[Gaussian]:
        """Those of the deviations and, unless the mean is constant, of the average curve."""
        columns, n = factor[:, : self._size], self._target.n_subjects
        gram, identity = weighted_gram(columns, self._weight), jnp.eye(columns.shape[1])
        gaussians = [Gaussian.of(identity + gram, self._pull @ columns)]
        if self._has_mean:
            gaussians.append(Gaussian.of(identity / (nu - 3 + 1 / n) + n * gram, self._total @ columns))
        return gaussians


def log_jacobian(gaussian: Gaussian) -> Float[Array, ""]:
    """That of `Gaussian.restore`."""
    return -len(gaussian.centre) * half_log_determinant(gaussian.root)
