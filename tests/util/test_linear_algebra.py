import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.extend import core

from lfpt._util import device_memory, lapack
from lfpt._util.linalg import RELAXATION, step_gaussian
from lfpt.inference.metropolis import crossing_directions
from lfpt.inference.moves.deviations import draw_deviations, solve_by_cholesky, solve_by_gradients
from lfpt.inference.state import Evidence, Position, Target
from tests.helpers import MOST_ERRORS, errors_from, matern

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("x64")]


def system(n_subjects, n_times, sigma2, rho):
    """Subjects as unlike the average as they come: one with no data, one with fifty times as much."""
    generator = np.random.default_rng(0)
    factor = np.linalg.cholesky(matern(np.linspace(0, 1, n_times), sigma2, rho))
    weight = generator.gamma(1.5, 0.15, (n_subjects, n_times)) * (
        generator.random((n_subjects, n_times)) < 0.6
    )
    weight[0], weight[-1] = 0, 50 * weight[-1]
    return factor, weight, generator.normal(size=weight.shape)


@pytest.mark.parametrize(("sigma2", "rho"), [(0.01, 0.2), (2, 0.2), (500, 0.01), (500, 2)])
@pytest.mark.parametrize("shape", [(40, 72), (2, 1)])
def test_conjugate_gradients_give_the_cholesky_draw(shape, sigma2, rho):
    factor, weight, right = system(*shape, sigma2, rho)
    precision = np.eye(shape[1]) + (factor.T * weight[:, None]) @ factor
    exact = jax.jit(solve_by_cholesky)(factor, weight, right)
    np.testing.assert_allclose(exact, np.linalg.solve(precision, right[..., None])[..., 0], atol=1e-8)
    error = jax.jit(solve_by_gradients)(factor, weight, right) - exact
    in_posterior_sds = np.sqrt(np.einsum("ij,ijk,ik->i", error, precision, error))
    assert in_posterior_sds.max() < 1e-4


@pytest.mark.parametrize("capacity", [1, 2e5])
def test_a_small_device_solves_in_chunks_and_finds_the_same(monkeypatch, capacity):
    factor, weight, right = system(11, 6, 2, 0.2)
    precision = np.eye(6) + (factor.T * weight[:, None]) @ factor
    monkeypatch.setattr(device_memory, "capacity", lambda: capacity)
    found = jax.jit(jax.vmap(lambda right: solve_by_cholesky(factor, weight, right)))(np.stack([right] * 2))
    np.testing.assert_allclose(found[1], np.linalg.solve(precision, right[..., None])[..., 0], atol=1e-8)


def test_chunks_keep_four_chains_of_a_large_study_within_the_device(monkeypatch):
    """It is compiled and not run."""

    def needed(capacity):
        monkeypatch.setattr(device_memory, "capacity", lambda: capacity)
        shapes = (jax.ShapeDtypeStruct((4, size, 256), float) for size in (256, 5000, 5000))
        program = jax.jit(jax.vmap(lambda *arrays: solve_by_cholesky(*arrays))).lower(*shapes).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert needed(8e9) < 1e9 < 10e9 < needed(1e15)


def test_conjugate_gradients_give_nan_for_nan_and_end():
    factor, weight, right = system(2, 1, 1, 1)
    assert np.isnan(jax.jit(solve_by_gradients)(factor, weight * np.nan, right)).all()


def test_deviations_have_their_conditional_mean_and_covariance():
    factor, weight, pull = system(3, 4, 2, 0.5)
    position = Position(
        {"mu0": 0.4}, factor, np.eye(4), factor, np.array([1, -1, 0.5, 0]), 0 * pull, np.zeros(1)
    )
    keys = random.split(random.key(0), 20_000)
    target, evidence = Target(SimpleNamespace(n_shards=1), None, None), Evidence(weight, pull)
    draws = jax.jit(jax.vmap(lambda key: draw_deviations(key, position, target, evidence).deviations))(keys)
    covariance = np.linalg.inv(np.eye(4) + (factor.T * weight[:, None]) @ factor)
    centred = draws - np.einsum("ijk,ik->ij", covariance, (pull - weight * position.mu) @ factor)
    assert errors_from(centred, 0).max() < MOST_ERRORS
    assert errors_from(centred[..., None] * centred[..., None, :], covariance).max() < MOST_ERRORS


def through_lapack(square, right):
    root = lapack.cholesky(square @ square.T + jnp.eye(len(square)))
    for left_side in True, False:
        for transposed in True, False:
            right = lapack.triangular_solve(root, right, left_side=left_side, transposed=transposed)
            right = jnp.sin(3 * right)
    return right.sum()


def lapack_batches(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("cholesky", "triangular_solve"):
            yield math.prod(equation.invars[0].aval.shape[:-2])
        for inner in core.jaxprs_in_params(equation.params):
            yield from lapack_batches(inner)


def test_lapack_in_pieces_keeps_values_and_gradients_and_sends_no_large_batch(monkeypatch):
    squares, right = np.random.default_rng(0).normal(size=(4, 3, 64, 64)) / 8, np.ones((64, 64))
    results, largest = {}, {}
    for guarded in True, False:
        monkeypatch.setattr(lapack, "_can_deadlock", lambda guarded=guarded: guarded)
        each = jax.value_and_grad(lambda *args: through_lapack(*args), argnums=(0, 1))
        both = jax.vmap(jax.vmap(each, (0, None)), (0, None))
        largest[guarded] = max(lapack_batches(jax.make_jaxpr(both)(squares, right).jaxpr))
        # Unguarded, one matrix alone: the batch is what can hang.
        results[guarded] = jax.jit(both if guarded else each)(squares if guarded else squares[3, 1], right)
    assert largest == {True: 1, False: 12}
    for pieces, plain in zip(*map(jax.tree.leaves, results.values()), strict=True):
        np.testing.assert_allclose(pieces[3, 1], plain, rtol=1e-8, atol=1e-10)


def test_an_overrelaxed_step_keeps_its_gaussian_and_crosses_the_mean():
    generator, covariance = np.random.default_rng(0), matern(np.arange(3.0), 2, 3)
    old = generator.multivariate_normal(np.zeros(3), covariance, 20_000)
    precision, normals = np.linalg.inv(covariance), generator.normal(size=old.shape)
    new = old + jax.vmap(step_gaussian, (0, None, 0))(normals, precision, -old @ precision)
    assert errors_from(new[..., None] * new[:, None], covariance).max() < MOST_ERRORS
    assert errors_from(new[..., None] * old[:, None], RELAXATION * covariance).max() < MOST_ERRORS


def test_proposals_cross_at_right_angles_and_a_sign_tells_nothing_of_the_others():
    steps = jax.vmap(lambda key: crossing_directions(key, 5, 3))(random.split(random.key(0), 20_000))
    np.testing.assert_allclose(np.triu(steps[:, :3] @ steps[:, :3].mT, 1), 0, atol=1e-8)
    assert errors_from(np.sign(np.linalg.det(steps[:, :3])), 0) < MOST_ERRORS
    assert errors_from(steps, 0).max() < MOST_ERRORS
