"""The broad shapes of the curves, carried along when `F` changes, so that they stay where the data hold them.

Under a Gaussian stand-in for the likelihood, each subject's deviation and the subjects' average are Gaussian
given `F`. Their standardised residuals are held. Any stand-in gives the right posterior: a close one only
makes the curves move as if they had been integrated out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import nn
from jaxtyping import Array, Float

from lfpt.models.lapack import cholesky, triangular_solve
from lfpt.sampling.linalg import half_log_determinant, weighted_gram, whiten_rows
from lfpt.sampling.state import Position, Stage

# The columns of F whose scores are carried. The data say little of finer ones, which are held.
CARRIED = 24


class StandIn(NamedTuple):
    """The log likelihood `sum(pull * Z - weight * Z^2 / 2)`, with the same weights for every subject."""

    weight: Float[Array, " time"]
    pull: Float[Array, "subject time"]

    def learned(self, position: Position, stage: Stage, rate: Array) -> "StandIn":
        """Move towards the likelihood's average curvature, and its slope, at this position."""
        logits = stage.logits(position) + position.eps
        curvature = stage.average(stage.to_table(stage.seen * nn.sigmoid(logits) * nn.sigmoid(-logits)))
        weight = self.weight + rate * (curvature - self.weight)
        pull = weight * position.signal + stage.to_table(stage.slope(logits))
        return StandIn(weight, self.pull + rate * (pull - self.pull))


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


class Transport:
    """The residuals of one position, which can be put back under other hyperparameters and factors."""

    def __init__(self, position: Position, stage: Stage, stand_in: StandIn) -> None:
        self._position, self._stage, self._weight = position, stage, stand_in.weight
        self._has_mean = not stage.problem.structure.has_constant_mean
        pull = stand_in.pull - stand_in.weight * position.hyper["mu0"]
        self._total = stage.total(pull.sum(axis=0, keepdims=True))
        self._pull = pull - self._has_mean * self._total / stage.n_subjects
        scores = position.deviations[:, :CARRIED]
        rows = scores, position.mean[:CARRIED] + stage.average(scores)[None]
        laws = self._laws(position.hyper["nu"], position.factor)
        self._residuals = [law.standardise(x) for law, x in zip(laws, rows, strict=False)]

    def to(self, nu: Array, factor: Float[Array, "time time"]) -> tuple[Array, dict[str, Any]]:
        """The log prior density of the residuals, and the `deviations` and `mean` that have them."""
        laws, old, stage = self._laws(nu, factor), self._position, self._stage
        scores, *average = (law.restore(x) for law, x in zip(laws, self._residuals, strict=True))
        moved = {"deviations": old.deviations.at[:, :CARRIED].set(scores)}
        value = stage.total(log_jacobian(laws[0]) - jnp.sum(scores**2) / 2)
        if self._has_mean:
            mean = average[0][0] - stage.average(scores)
            moved["mean"] = (old.mean * jnp.sqrt((nu - 3) / (old.hyper["nu"] - 3))).at[:CARRIED].set(mean)
            value += log_jacobian(laws[1]) - (mean @ mean / (nu - 3) + len(mean) * jnp.log(nu - 3)) / 2
        return value, moved

    def _laws(self, nu: Array, factor: Float[Array, "time time"]) -> list[Gaussian]:
        """Those of the deviations and, unless the mean is constant, of the average curve."""
        columns, n = factor[:, :CARRIED], self._stage.n_subjects
        gram, identity = weighted_gram(columns, self._weight), jnp.eye(columns.shape[1])
        laws = [Gaussian.of(identity + gram, self._pull @ columns)]
        if self._has_mean:
            laws.append(Gaussian.of(identity / (nu - 3 + 1 / n) + n * gram, self._total @ columns))
        return laws


def log_jacobian(law: Gaussian) -> Float[Array, ""]:
    """That of `Gaussian.restore`."""
    return -len(law.centre) * half_log_determinant(law.root)
