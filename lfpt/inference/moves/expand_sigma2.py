"""Parameter expansion: the scale of `Psi`, together with the fine columns of `F`."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax, random
from jaxtyping import Array, Key

from lfpt.inference import streams
from lfpt.inference.state import Evidence, Position, Target

SPLITS = (0, 1, 2, 4, 8, 16)
# Makes the proposal's tails wider than those of the Laplace approximation.
WIDENING = 1.2


def expand_sigma2(key: Key[Array, ""], position: Position, target: Target, evidence: Evidence) -> Position:
    """For each split K, multiply `sigma`, columns K.. of `F` and rows ..K of `B` by one factor `c`.

    The data pin the coarse columns and the prior pins the fine ones, so some split leaves room to move.
    Under a gamma prior `log c` has density `c^alpha exp(gamma c - beta c^2 / 2)`. The proposal is that
    density's Laplace approximation; the acceptance ratio has the true prior, whichever it is.
    """
    prior, nu = target.data.prior("sigma2"), position.hyper["nu"]
    shape, rate = (prior.concentration, prior.rate) if isinstance(prior, dist.Gamma) else (1.0, 0.0)
    white, columns = position.deviations + position.mean, jnp.arange(len(position.factor))
    row_squares = jnp.sum(position.bartlett**2, axis=1)

    def rescale(carry: tuple[Array, ...], item: tuple[Array, Array, Array]) -> tuple[tuple[Array, ...], None]:
        (total, column_scale, slope), (split, normal, threshold) = carry, item
        fine, sigma2 = columns >= split, position.hyper["sigma2"] * total**2
        moving = (white * jnp.where(fine, column_scale, 0.0)) @ position.factor.T
        curvature, rise = target.total((jnp.sum(evidence.weight * moving**2), jnp.sum(slope * moving)))
        power = bartlett_power(split, nu)
        quadratic = curvature + jnp.where(fine, 0.0, total / column_scale) ** 2 @ row_squares
        gamma = curvature + rise

        alpha, beta = power + 2 * shape, quadratic + 2 * rate * sigma2
        mode = (gamma + jnp.sqrt(gamma**2 + 4 * alpha * beta)) / (2 * beta)
        width = WIDENING / jnp.sqrt(alpha + beta * mode**2)

        def log_importance(c: Array | float) -> Array:
            log_density = target.log_prior({"sigma2": sigma2 * c**2}) + (power + 2) * jnp.log(c)
            return log_density + gamma * c - quadratic * c**2 / 2 + (jnp.log(c / mode) / width) ** 2 / 2

        c = mode * jnp.exp(width * normal)
        c = jnp.where(threshold < log_importance(c) - log_importance(1.0), c, 1.0)
        return (
            total * c,
            column_scale * jnp.where(fine, c, 1.0),
            slope - (c - 1) * evidence.weight * moving,
        ), None

    splits = jnp.array([split for split in SPLITS if split < len(columns)])
    normal_key, uniform_key = random.split(key)
    items = (
        splits,
        streams.normal(normal_key, splits.shape),
        jnp.log(random.uniform(uniform_key, splits.shape)),
    )
    start: tuple[Array, ...] = jnp.ones(()), jnp.ones(len(columns)), evidence.slope(position.signal)
    (total, column_scale, _), _ = lax.scan(rescale, start, items)
    return position._replace(
        root=total * position.root,
        bartlett=(total / column_scale)[:, None] * position.bartlett,
        factor=position.factor * column_scale,
    ).with_hyper(sigma2=position.hyper["sigma2"] * total**2)


def bartlett_power(split: Array, nu: Array) -> Array:
    """The power of `c` from scaling rows j < split of `B`: `nu + j` for the diagonal and j for the rest."""
    return split * (nu + split - 1)
