"""Every subject's deviation from the mean curve.

Subject i's whitened deviation has precision `I + F' diag(D_i) F`, with `D` the evidence's weights.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Key

from lfpt._util import device_memory, lapack
from lfpt._util.linalg import draw_gaussian, solve_lower, weighted_gram
from lfpt.inference import streams
from lfpt.inference.state import Evidence, Position, Target

# On the squared preconditioned residual, so the error is about 1e-6 posterior standard deviations.
TOLERANCE = 1e-12
MOST_STEPS_PER_TIME = 10
# One call's factorisations take this share of a device, which may run dozens of calls side by side. A subject
# has this many matrices in hand.
DEVICE_SHARE, MATRICES = 1 / 64, 3


def draw_deviations(key: Key[Array, ""], position: Position, target: Target, evidence: Evidence) -> Position:
    """Perturb each subject's linear term with noise whose covariance is the precision, then solve.

    A CPU factors matrices one by one, and is faster by conjugate gradients. A GPU factors them at once.
    """
    factor, weight = position.factor, evidence.weight
    from_data, from_prior = streams.normal(target.own_key(key), (2, *weight.shape))
    right = (evidence.slope(position.mu) + jnp.sqrt(weight) * from_data) @ factor + from_prior
    solve = solve_by_cholesky if lapack.is_accelerator() else solve_by_gradients
    return position._replace(deviations=solve(factor, weight, right))


def solve_by_cholesky(
    factor: Float[Array, "time time"],
    weight: Float[Array, "subject time"],
    right: Float[Array, "subject time"],
) -> Float[Array, "subject time"]:
    """Solve directly, with one factorisation for each subject, for as many at once as the device holds."""

    def solve(weight: Array, right: Array) -> Array:
        return draw_gaussian(0.0, jnp.eye(len(factor)) + weighted_gram(factor, weight), right)

    size = max(1, int(DEVICE_SHARE * device_memory.capacity() / (MATRICES * factor.size * factor.itemsize)))
    if size >= len(weight):
        return solve(weight, right)
    return lax.map(lambda own: solve(*own), (weight, right), batch_size=size)


def solve_by_gradients(
    factor: Float[Array, "time time"],
    weight: Float[Array, "subject time"],
    right: Float[Array, "subject time"],
) -> Float[Array, "subject time"]:
    """Solve for all subjects at once by conjugate gradients, preconditioned with the average subject.

    In the basis that makes that subject's precision `I`, a step takes two matrix products.
    A solution that misses the tolerance is NaN, never an approximation.
    """
    identity, average = jnp.eye(len(factor)), weight.mean(axis=0)
    inverse_root = solve_lower(lapack.cholesky(identity + weighted_gram(factor, average)), identity)
    basis, excess = factor @ inverse_root.T, weight - average

    def dot(first: Array, second: Array) -> Float[Array, "subject 1"]:
        return jnp.sum(first * second, axis=1, keepdims=True)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array, Array]:
        steps, solution, residual, direction, size = carry
        product = direction + (excess * (direction @ basis.T)) @ basis
        active = size > TOLERANCE
        length = jnp.where(active, size / dot(direction, product), 0.0)
        residual = residual - length * product
        new_size = dot(residual, residual)
        new_direction = residual + jnp.where(active, new_size / size, 0.0) * direction
        return steps + 1, solution + length * direction, residual, new_direction, new_size

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[-1].max() > TOLERANCE) & (carry[0] < MOST_STEPS_PER_TIME * len(factor))

    right = right @ inverse_root.T
    start = jnp.int32(0), jnp.zeros_like(right), right, right, dot(right, right)
    _, solution, _, _, size = lax.while_loop(unfinished, iterate, start)
    return jnp.where(size <= TOLERANCE, solution @ inverse_root, jnp.nan)
