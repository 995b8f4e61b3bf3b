"""The trajectory that carries the curves. Geweke's tests show that it is exact, and these that it is fast."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

from benchmarks.truths import wavy_diary
from lfpt.inference.linking import STAGES, Linked
from lfpt.inference.moves import carried_curves
from lfpt.inference.moves.carried_curves import CarriedCurves, subjects_curves
from lfpt.inference.moves.partial_centring import Surrogate
from lfpt.inference.state import Position
from tests.helpers import quiet_fit

STAGE_COUNT, SUBJECTS, TIMES = 2, 3, 4


def positions(seed):
    generator = np.random.default_rng(seed)

    def drawn(*lead):
        factor = np.tril(generator.normal(size=(*lead, TIMES, TIMES)))
        hyper = {"loading": generator.normal(size=lead), "mu0": generator.normal(size=lead)}
        return Position(
            hyper, None, None, factor, None, generator.normal(size=(*lead, SUBJECTS, TIMES)), None
        )

    return jax.tree.map(jnp.asarray, Linked(drawn(STAGE_COUNT), drawn()))


@pytest.fixture
def surrogate(x64):
    keys = random.split(random.key(0))
    return Surrogate(
        2 * random.uniform(keys[0], (STAGE_COUNT, TIMES)),
        random.normal(keys[1], (STAGE_COUNT, SUBJECTS, TIMES)),
    )


def log_density(surrogate, start, own, link):
    """That of one stage and of the link, were the surrogate the likelihood."""
    carried = CarriedCurves.of(surrogate, *start).to(own, link)
    fit = jnp.sum(surrogate.pull * carried.curves - surrogate.weight * carried.curves**2 / 2)
    return carried.log_priors[0] + fit, carried.log_priors[1]


def log_evidence(surrogate, both):
    """With all the scores integrated out at once, as one normal vector for each subject."""
    shared = jnp.vstack(both.own.hyper["loading"][:, None, None] * both.link.factor)
    design = jnp.hstack([jax.scipy.linalg.block_diag(*both.own.factor), shared])
    precision = jnp.eye(design.shape[1]) + design.T * surrogate.weight.ravel() @ design
    level = both.own.hyper["mu0"][:, None, None]
    linear = jnp.hstack(surrogate.pull - surrogate.weight[:, None] * level) @ design
    of_level = jnp.sum(surrogate.pull * level - surrogate.weight[:, None] * level**2 / 2)
    return (
        of_level
        + (
            jnp.sum(linear.T * jnp.linalg.solve(precision, linear.T))
            - SUBJECTS * jnp.linalg.slogdet(precision)[1]
        )
        / 2
    )


def by_stage(function, out_axes):
    return jax.jit(jax.vmap(function, (0, Linked(0, None), 0, None), out_axes, STAGES))


def test_under_an_exact_surrogate_the_curves_are_as_good_as_integrated_out(surrogate):
    start, ends = positions(0), [positions(1), positions(2)]
    found = [by_stage(log_density, (0, None))(surrogate, start, *end) for end in ends]
    gaps = [
        own.sum() + link - log_evidence(surrogate, end) for (own, link), end in zip(found, ends, strict=True)
    ]
    np.testing.assert_allclose(*gaps, rtol=1e-9)


def test_the_link_gets_the_forces_of_all_stages(surrogate):
    def forces(surrogate, start, own, link):
        return jax.grad(lambda *both: sum(log_density(surrogate, start, *both)), (0, 1))(own, link)

    own, link = by_stage(forces, (0, None))(surrogate, positions(0), *positions(1))
    right = jax.jit(jax.grad(log_evidence, 1))(surrogate, positions(1))
    np.testing.assert_allclose(link.factor, right.link.factor, atol=1e-9)
    np.testing.assert_allclose(own.factor, right.own.factor, atol=1e-9)
    for name in "loading", "mu0":
        np.testing.assert_allclose(own.hyper[name], right.own.hyper[name], atol=1e-9)


def test_curves_stay_where_they_are_if_nothing_changes(surrogate, monkeypatch):
    monkeypatch.setattr(carried_curves, "CARRIED", 2)

    def change(surrogate, start, own, link):
        return CarriedCurves.of(surrogate, *start).to(own, link).curves - subjects_curves(*start)

    np.testing.assert_allclose(by_stage(change, 0)(surrogate, positions(0), *positions(0)), 0, atol=1e-12)


@pytest.mark.slow
def test_the_kernel_mixes_among_many_subjects():
    """A random walk on its parameters makes about one effective draw in 30 sweeps here."""
    fit = quiet_fit(wavy_diary(1_000, 50), draws=300)
    assert fit.summary()["ess_bulk"].min() > 0.1 * 4 * 300
