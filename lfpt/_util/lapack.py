"""Cholesky factors and triangular solves that cannot deadlock under `vmap`.

On a CPU, jaxlib 0.10 (the last for Python 3.11) splits a large batch of LAPACK calls over XLA's thread pool,
and waits for it from inside that pool. When every thread waits, the program hangs for good. There, a batch is
fed to LAPACK in pieces too small to be split. From jaxlib 0.11.2, and on a GPU, JAX needs no help.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

# Multiplications in one piece: well under the 200,000 above which jaxlib splits a batch.
PIECE_WORK = 100_000

_factor = partial(lax.linalg.cholesky, symmetrize_input=False)


def cholesky(matrix: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The lower factor of a symmetric matrix. It is NaN if the matrix is not positive definite."""
    return _cholesky_in_pieces(matrix) if _can_deadlock() else _factor(matrix)


def triangular_solve(
    lower: Float[Array, "*batch d d"], right: Float[Array, "*batch m n"], *, left_side: bool, transposed: bool
) -> Float[Array, "*batch m n"]:
    """Multiply by the inverse of `lower`, or of its transpose, from the left or from the right."""

    def solver(transpose_a: bool) -> Callable[[Array, Array], Array]:
        return partial(lax.linalg.triangular_solve, left_side=left_side, lower=True, transpose_a=transpose_a)

    if not _can_deadlock():
        return solver(transposed)(lower, right)
    matrix = jnp.tril(lower).mT if transposed else jnp.tril(lower)
    return lax.custom_linear_solve(
        lambda x: matrix @ x if left_side else x @ matrix,
        right,
        solve=lambda _, x: _in_pieces(solver(transposed))(lower, x),
        transpose_solve=lambda _, x: _in_pieces(solver(not transposed))(lower, x),
    )


def is_accelerator() -> bool:
    """Whether to batch everything for a GPU, or to take one chain at a time on each core of a CPU."""
    return _platform() != "cpu"


def _can_deadlock() -> bool:
    return jaxlib.version.__version_info__ < (0, 11, 2) and _platform() == "cpu"


def _platform() -> str:
    """The kind of device that code is being traced for: that of `jax.default_device`, or else JAX's first."""
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


@jax.custom_jvp
def _cholesky_in_pieces(matrix: Array) -> Array:
    return _in_pieces(_factor)(matrix)


@_cholesky_in_pieces.defjvp
def _cholesky_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """`dL = L lower(L^-1 dA L^-T)`, where `lower` keeps the lower triangle and halves the diagonal."""
    root = _cholesky_in_pieces(*primals)
    half = triangular_solve(root, tangents[0], left_side=False, transposed=True)
    whole = triangular_solve(root, half, left_side=True, transposed=False)
    return root, root @ (jnp.tril(whole) / (1 + jnp.eye(root.shape[-1])))


def _in_pieces(operation: Callable[..., Array]) -> Callable[..., Array]:
    """Make an operation on matrices loop over any batch. Its result is shaped like its last argument."""

    @custom_vmap
    def looped(*matrices: Array) -> Array:
        *batch, rows, columns = matrices[-1].shape
        piece = max(1, PIECE_WORK // max(1, matrices[0].shape[-1] * rows * columns))
        if math.prod(batch) <= piece:
            return operation(*matrices)
        flat = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        return lax.map(lambda each: operation(*each), flat, batch_size=piece).reshape(matrices[-1].shape)

    @looped.def_vmap
    def add_batch_axis(size: int, batched: Sequence[bool], *matrices: Array) -> tuple[Array, bool]:
        pairs = zip(matrices, batched, strict=True)
        return looped(
            *(x if has_axis else jnp.broadcast_to(x, (size, *x.shape)) for x, has_axis in pairs)
        ), True

    return looped
