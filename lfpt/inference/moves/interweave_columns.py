"""Interweaving: the leading columns of `F`, which are the broad shapes of `Sigma`, drawn non-centred."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Key

from lfpt._util.linalg import step_gaussian, weighted_gram
from lfpt.inference import streams
from lfpt.inference.state import Evidence, Position, Target

COLUMNS = 4


def interweave_columns(
    key: Key[Array, ""], position: Position, target: Target, evidence: Evidence
) -> Position:
    """Draw each leading column of `F` below its diagonal, with `mu` and the whitened deviations held.

    Adding `F v` to column j takes `v B_j` from the Bartlett factor and `v mean_j` from the whitened mean,
    and adds `deviations_ij F v` to `Z_i`. All three are linear in `v`, so `v` is Gaussian.
    """
    n_times, mean_variance = len(position.factor), position.hyper["nu"] - 3

    def draw_column(carry: tuple[Array, ...], item: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (factor, bartlett, mean, slope), (j, normals) = carry, item
        below, scores = jnp.arange(n_times) > j, position.deviations[:, j]
        prior_precision = bartlett[j] @ bartlett[j] + mean[j] ** 2 / mean_variance
        prior_linear = bartlett @ bartlett[j] + mean * mean[j] / mean_variance
        free, (weight, pull) = factor * below, target.total((scores**2 @ evidence.weight, scores @ slope))
        precision = prior_precision * jnp.eye(n_times) + weighted_gram(free, weight)
        v = below * step_gaussian(normals, precision, prior_linear + pull @ free)
        change = factor @ v
        return (
            factor + jnp.outer(change, jnp.arange(n_times) == j),
            bartlett - jnp.outer(v, bartlett[j]),
            mean - v * mean[j],
            slope - evidence.weight * jnp.outer(scores, change),
        ), None

    columns = min(COLUMNS, n_times - 1)
    start: tuple[Array, ...] = (
        position.factor,
        position.bartlett,
        position.mean,
        evidence.slope(position.signal),
    )
    items = jnp.arange(columns), streams.normal(key, (columns, n_times))
    (factor, bartlett, mean, _), _ = lax.scan(draw_column, start, items)
    return position._replace(factor=factor, bartlett=bartlett, mean=mean)
