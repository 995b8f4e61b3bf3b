"""Every positive definite solve and Gaussian draw that the moves make."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Float

from lfpt._util.lapack import cholesky, triangular_solve

# The correlation of an over-relaxed draw with the value that it replaces (Adler, 1981).
RELAXATION = -0.7


def solve_lower(lower: Float[Array, "*batch d d"], right: Array, transposed: bool = False) -> Array:
    """`lower^-1 right`, or `lower'^-1 right`, for a vector or a matrix."""
    columns = right[..., None] if right.ndim < lower.ndim else right
    return triangular_solve(lower, columns, left_side=True, transposed=transposed).reshape(right.shape)


def whiten_rows(lower: Float[Array, "d d"], rows: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """`lower^-1` applied to each row."""
    return triangular_solve(lower, rows, left_side=False, transposed=True)


def draw_gaussian(
    normals: Float[Array, "*batch d"] | float,
    precision: Float[Array, "*batch d d"],
    linear: Float[Array, "*batch d"],
) -> Float[Array, "*batch d"]:
    """Turn standard normals into a draw from `N(precision^-1 linear, precision^-1)`. Zeros give the mean."""
    root = cholesky(precision)
    return solve_lower(root, solve_lower(root, linear) + normals, transposed=True)


def overrelaxed(old: Array, normals: Array) -> Array:
    """Standard normals that tend to lie across zero from the old ones, which speeds up a slow walk."""
    return RELAXATION * old + (1 - RELAXATION**2) ** 0.5 * normals


def step_gaussian(
    normals: Float[Array, " d"], precision: Float[Array, "d d"], linear: Float[Array, " d"]
) -> Float[Array, " d"]:
    """Like `draw_gaussian`, but over-relaxed from a current value of zero."""
    root = cholesky(precision)
    centre = solve_lower(root, linear)
    return solve_lower(root, centre + overrelaxed(-centre, normals), transposed=True)


def weighted_gram(
    columns: Float[Array, "n d"], weights: Float[Array, "*batch n"]
) -> Float[Array, "*batch d d"]:
    """`columns' diag(weights) columns`."""
    return (columns.T * weights[..., None, :]) @ columns


def half_log_determinant(lower: Float[Array, "d d"]) -> Float[Array, ""]:
    """`log det(lower lower') / 2`."""
    return jnp.log(jnp.diag(lower)).sum()


def small_log_integrals(
    precision: Float[Array, "batch d d"], linear: Float[Array, "batch d"]
) -> Float[Array, " batch"]:
    """`(linear' precision^-1 linear - log det precision) / 2`, by elimination that is written out.

    For many matrices of a few rows that is far faster than a call of LAPACK for each.
    """
    total = jnp.zeros(len(linear))
    for _ in range(linear.shape[1]):
        pivot, ratio = precision[:, 0, 0], precision[:, 0, 1:] / precision[:, 0, :1]
        total += linear[:, 0] ** 2 / pivot - jnp.log(pivot)
        linear = linear[:, 1:] - ratio * linear[:, :1]
        precision = precision[:, 1:, 1:] - precision[:, 1:, :1] * ratio[:, None]
    return total / 2


def sum_of_logs(values: Float[Array, " n"]) -> Float[Array, ""]:
    """For values from 1 to 1e38. Eight are multiplied for each logarithm, which is the dear part."""
    groups = jnp.pad(values, (0, -len(values) % 8), constant_values=1.0).reshape(8, -1)
    return jnp.log(reduce(jnp.multiply, groups)).sum()
