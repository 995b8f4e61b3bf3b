"""The subjects' curves, carried along while their covariance changes as if they had been integrated out.

Under a `Surrogate` for the likelihood, the scores on the leading columns of `F` are Gaussian. Their
standardised residuals are held. Any surrogate gives the right posterior, and a close one lets `Sigma` move as
far as the responses alone would. Of linked stages, the link's scores come first, with the stages' own
integrated out, and then each stage's given the link.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import half_log_determinant, solve_lower, weighted_gram
from lfpt.inference.linking import over_stages
from lfpt.inference.moves.partial_centring import Surrogate
from lfpt.inference.state import Position

# The data say little of the scores on finer columns, which are held.
CARRIED = 48


class Scores(NamedTuple):
    """Rows whose precision is `root root'`."""

    root: Float[Array, "carried carried"]
    inverse_root: Float[Array, "carried carried"]

    @classmethod
    def of(cls, gram: Float[Array, "carried carried"]) -> "Scores":
        """Given what the surrogate adds to the prior's precision."""
        root = cholesky(jnp.eye(len(gram)) + gram)
        return cls(root, solve_lower(root, jnp.eye(len(gram))))

    @property
    def covariance(self) -> Float[Array, "carried carried"]:
        """That of each row."""
        return self.inverse_root.T @ self.inverse_root

    def residuals(self, deviations: Float[Array, "subject time"], mean: Array) -> Array:
        """The deviations, with the carried ones standardised."""
        size = len(self.root)
        return deviations.at[:, :size].set((deviations[:, :size] - mean) @ self.root)

    def restored(self, residuals: Float[Array, "subject time"], mean: Array) -> tuple[Array, Array]:
        """The way back, after the log prior density of the residuals."""
        size = len(self.root)
        scores = mean + _times(residuals[:, :size], self.inverse_root)
        value = len(scores) * log_jacobian(self.root) - jnp.sum(scores**2) / 2
        return value, jnp.concatenate([scores, residuals[:, size:]], axis=1)


class Carried(NamedTuple):
    """For a process and then any link, this shard's log prior density and deviations. And their curves."""

    log_priors: tuple[Array, ...]
    deviations: tuple[Float[Array, "subject time"], ...]
    curves: Float[Array, "subject time"]


class CarriedCurves(NamedTuple):
    """A surrogate for the likelihood of the curves, and the residuals of a process and of any link."""

    weight: Float[Array, " time"]
    pull: Float[Array, "subject time"]
    residuals: tuple[Float[Array, "subject time"], ...]

    @classmethod
    def of(cls, surrogate: Surrogate, own: Position, link: Position | None = None) -> "CarriedCurves":
        """Those of these positions."""
        blank = cls(*surrogate, ())
        (scores, gain), pull = blank._own(own), blank._pull(own)
        of_link: tuple[Array, ...] = ()
        if link:
            common, mean = blank._link(own, link, gain, pull)
            of_link = (common.residuals(link.deviations, mean),)
            pull -= surrogate.weight * _of_link(own, link.deviations, link.factor)
        return cls(*surrogate, (scores.residuals(own.deviations, pull @ gain), *of_link))

    def in_single_precision(self) -> "CarriedCurves":
        """For forces. All that has no axis over the subjects stays in double."""
        return self._replace(pull=jnp.float32(self.pull), residuals=tuple(map(jnp.float32, self.residuals)))

    def to(self, own: Position, link: Position | None = None) -> Carried:
        """The curves with these residuals, under other factors, another `mu0` and another loading."""
        (scores, gain), pull = self._own(own), self._pull(own)
        level = own.hyper["mu0"].astype(pull.dtype)
        if not link:
            value, deviations = scores.restored(self.residuals[0], _times(pull, gain))
            return Carried((value,), (deviations,), level + _times(deviations, own.factor.T))
        common, mean = self._link(own, link, gain, pull)
        of_link, shared = common.restored(self.residuals[1], mean)
        curves = _of_link(own, shared, link.factor)
        pull -= self.weight.astype(pull.dtype) * curves
        value, deviations = scores.restored(self.residuals[0], _times(pull, gain))
        curves += level + _times(deviations, own.factor.T)
        return Carried((value, of_link), (deviations, shared), curves)

    def _pull(self, own: Position) -> Float[Array, "subject time"]:
        """That on the curves about `mu0`."""
        return self.pull - (self.weight * own.hyper["mu0"]).astype(self.pull.dtype)

    def _own(self, own: Position) -> tuple[Scores, Float[Array, "time carried"]]:
        """The scores, and the matrix that turns a pull into their mean."""
        columns = own.factor[:, :CARRIED]
        scores = Scores.of(weighted_gram(columns, self.weight))
        return scores, columns @ scores.covariance

    def _link(self, own: Position, link: Position, gain: Array, pull: Array) -> tuple[Scores, Array]:
        """The link's scores, and their mean."""
        columns = own.hyper["loading"] * _to_stages(link.factor[:, :CARRIED])
        weighted = self.weight[:, None] * columns
        left = columns - gain @ (own.factor[:, :CARRIED].T @ weighted)
        gram, linear = _from_stages((weighted.T @ left, _times(pull, left)))
        scores = Scores.of(gram)
        return scores, _times(linear, scores.covariance)


def subjects_curves(own: Position, link: Position | None = None) -> Float[Array, "subject time"]:
    """What `CarriedCurves` carries, where it stands."""
    curves = own.hyper["mu0"] + own.deviations @ own.factor.T
    return curves + _of_link(own, link.deviations, link.factor) if link else curves


def log_jacobian(root: Float[Array, "carried carried"]) -> Float[Array, ""]:
    """That of one subject's scores in their residuals."""
    return -half_log_determinant(root)


def _of_link(own: Position, deviations: Array, factor: Array) -> Float[Array, "subject time"]:
    return own.hyper["loading"].astype(deviations.dtype) * _to_stages(_times(deviations, factor.T))


def _times(rows: Array, matrix: Array) -> Array:
    """In the precision of the rows."""
    return rows @ matrix.astype(rows.dtype)


# Gradients are taken within the map over the stages. With these, the link gets the sum of all stages' forces.
@jax.custom_vjp
def _to_stages(shared: Any) -> Any:
    return shared


@jax.custom_vjp
def _from_stages(terms: Any) -> Any:
    return over_stages(terms)


_to_stages.defvjp(lambda shared: (shared, None), lambda _, forces: (over_stages(forces),))
_from_stages.defvjp(lambda terms: (over_stages(terms), None), lambda _, forces: (forces,))
