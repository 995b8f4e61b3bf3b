"""Parameter expansion: the scale of each leading column of `F`, with the scores on it integrated out."""

from typing import Any

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Key

from lfpt._util.linalg import overrelaxed
from lfpt.inference import streams
from lfpt.inference.state import Evidence, Position, Target

COLUMNS = 8
# The factors on offer, and the gap between their logarithms in units of one over the root of the subjects.
CHOICES, GAP = 12, 1.0


def expand_columns(key: Key[Array, ""], position: Position, target: Target, evidence: Evidence) -> Position:
    """Multiply each leading column of `F` by a factor `c`, with `mu` held, then draw its scores.

    `c` is a Gibbs draw from a stretch of a lattice in `log c`, which is laid at random over `c = 1`.
    """
    nu, n_times = position.hyper["nu"], len(position.factor)
    size = min(COLUMNS, n_times)
    columns, scores = position.factor[:, :size], position.deviations[:, :size]
    # Row j of B and entry j of the whitened mean are divided by c.
    squares = jnp.sum(position.bartlett[:size] ** 2, axis=1) + position.mean[:size] ** 2 / (nu - 3)
    powers = nu + 2 * jnp.arange(size) + target.data.mean.n_curves

    def draw_column(slope: Array, item: tuple[Array, ...]) -> tuple[Array, Any]:
        column, old, curvature, square, power, logs, gumbels, normals = item
        linear, factors = slope @ column + curvature * old, jnp.exp(logs)
        of_scores = target.total(log_scores(factors**2, curvature, linear))
        c = factors[jnp.argmax(of_scores - power * logs - square / factors**2 / 2 + gumbels)]
        precision = 1 + c**2 * curvature
        residual = (old - linear / (1 + curvature)) * jnp.sqrt(1 + curvature)  # Independent of c.
        new = c * linear / precision + overrelaxed(residual, normals) / jnp.sqrt(precision)
        return slope - evidence.weight * jnp.outer(c * new - old, column), (c, new)

    place_key, gumbel_key, normal_key = random.split(key, 3)
    places = jnp.arange(CHOICES) - jnp.floor(CHOICES * random.uniform(place_key, (size, 1)))
    items: tuple[Array, ...] = (
        *(columns.T, scores.T, (evidence.weight @ columns**2).T, squares, powers),
        places * GAP / target.n_subjects**0.5,
        random.gumbel(gumbel_key, (size, CHOICES)),
        streams.normal(target.own_key(normal_key), scores.T.shape),
    )
    _, (drawn, scores) = lax.scan(draw_column, evidence.slope(position.signal), items)
    factors = jnp.pad(drawn, (0, n_times - size), constant_values=1.0)
    return position._replace(
        factor=position.factor * factors,
        bartlett=position.bartlett / factors[:, None],
        mean=position.mean / factors,
        deviations=position.deviations.at[:, :size].set(scores.T),
    )


def log_scores(
    variances: Float[Array, " choice"], curvature: Float[Array, " subject"], linear: Float[Array, " subject"]
) -> Float[Array, " choice"]:
    """The log likelihood of each variance of the scores, given their Gaussian evidence."""
    precision = 1 + variances[:, None] * curvature
    return jnp.sum(variances[:, None] * linear**2 / precision - jnp.log(precision), axis=1) / 2
