"""Joint-distribution tests (Geweke, 2004).

Many independent chains start at exact draws from the prior, then alternate between new responses and a sweep.
A right sweep leaves each at the prior, so the spread between chains gives exact standard errors.
"""

import dataclasses
from contextlib import ExitStack
from functools import cache, partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy.special import gammaln

import lfpt
from lfpt.models.kernels import psi_matrix
from lfpt.models.problem import problem_of
from lfpt.models.specification import specify
from lfpt.models.structures import NAMES, Structure
from lfpt.sampling import gibbs, paper
from lfpt.sampling.cursor import stacked
from lfpt.sampling.hybrid import HybridKernel
from lfpt.sampling.kernel import SweepState
from lfpt.sampling.moves import (
    chart,
    conjugate,
    effects,
    glide,
    heights,
    mean,
    roughness,
    scales,
    stretch,
    trajectory,
    transport,
)
from lfpt.sampling.state import SHARDS, Evidence, Position, Stage
from tests.helpers import EXTENSIONS, MOST_ERRORS, PRIORS, errors_from, extended, matern, study, trial

CHAINS = 500
# Each term that can be dropped: where it is, and what stands in its place.
TERMS = {
    "gibbs": {
        "power of the scale": (scales, "bartlett_power", lambda split, nu: split * nu),
        "Jacobian of the coarse block": (roughness, "log_block_jacobian", lambda root, coarse: 0.0),
        "Jacobian of the carried curves": (transport, "log_jacobian", lambda law: 0.0),
        "normaliser of the matrix t": (conjugate, "gammaln", lambda x: 0.0 * gammaln(x)),
    },
    "paper": {"factor that step 6 leaves out": (mean, "mean_precision", lambda position: 1.0)},
    "constant_mean": {},
    "shared": {
        "determinant of the effects": (effects, "log_evidence", lambda root, c, s: (c @ c - s @ s) / 2),
        "prior of the stretched effects": (stretch, "log_stretched_effects", lambda *_: 0.0),
        "prior of the deviations": (effects, "deviation_terms", lambda *_: effects.Quadratic(0.0, 0.0)),
    },
    "covariates": {},
    "own kernel": {},
    "hybrid": {
        "prior of B": (chart, "log_bartlett", lambda nu, bartlett: -jnp.sum(bartlett**2) / 2),
        "kinetic energy and subjects' prior": (trajectory, "log_standard_normal", lambda arrays: 0.0),
    },
    "hybrid constant_mean": {},
    "hybrid shared": {"prior of the mean and the effects": (chart, "log_standard_normal", lambda _: 0.0)},
    "hybrid covariates": {},
    "hybrid own kernel": {},
    # With rows enough for the glide.
    "sharded": {
        "glide's energy": (glide, "log_joint", lambda stage, factor, rest, x, momentum: jnp.zeros(len(x))),
        "shards' own keys": (Stage, "own_key", lambda stage, key: key),
    },
    "hybrid sharded": {},
}
KERNELS = {name: HybridKernel if "hybrid" in name else lfpt.GibbsKernel for name in TERMS}
KERNELS["paper"] = paper.PaperKernel
QUICK = "gibbs", "hybrid", "paper"
# So that six times have fine ones too, and a trajectory is short.
SMALLER = (
    (transport, "CARRIED", 3),
    (chart, "COARSE_TIMES", 3),
    (trajectory, "STEPS", 6),
    (gibbs, "GLIDES", 2),
)


def specification(sampler):
    sampler = sampler.removeprefix("hybrid ")
    if sampler == "sharded":
        rows = trial(3, 4).iloc[:-1].fillna(0)
        return extended("shared", rows=rows.loc[rows.index.repeat(2)])
    if sampler in EXTENSIONS:
        return extended(sampler, n_subjects=3)
    panel = lfpt.read(study(n_levels=3, n_subjects=3), levels=[0, 1, 2])
    return specify(panel, PRIORS, "Matern52", Structure(sampler) if sampler in NAMES else Structure())


def start_at_prior(problem, laws, seed):
    generator, times = np.random.default_rng(seed), np.asarray(problem.times)
    shape, size = (CHAINS, problem.n_processes), len(times)
    hyper = {name: law.rvs(shape, generator) for name, law in laws.items()}
    if problem.kernel == lfpt.kernels.Matern52():
        psi = matern(times, hyper["sigma2"][..., None, None], hyper["rho"][..., None, None])
    else:
        psi = jax.vmap(jax.vmap(lambda values: psi_matrix(problem.kernel, times, values)))(hyper)
    root, coefficients = np.linalg.cholesky(psi), None
    if problem.effects:
        hyper["curve_sd"] = laws["curve_sd"].rvs((*shape, problem.n_curves), generator)
        sd = jax.vmap(jax.vmap(problem.effects.prior_sd))(hyper)
        coefficients = sd * generator.normal(size=sd.shape)
    chi = np.sqrt(generator.chisquare(hyper["nu"][..., None] + np.arange(size)))
    bartlett = np.tril(generator.normal(size=root.shape), -1) + chi[..., None] * np.eye(size)
    return Position(
        hyper=hyper,
        root=root,
        bartlett=bartlett,
        factor=root @ np.linalg.inv(bartlett),
        mean=np.sqrt(problem.structure.mean_variance(hyper["nu"]))[..., None]
        * generator.normal(size=(*shape, size)),
        deviations=generator.normal(size=(*shape, problem.n_subjects, size)),
        eps=np.sqrt(hyper["noise"])[..., None] * generator.normal(size=(*shape, len(problem.level))),
        coefficients=coefficients,
    )


def row_logits(position, problem):
    return (
        position.signal[problem.subject, problem.point]
        + problem.offsets(position.coefficients)
        + position.eps
    )


def statistics(position, problem, laws, stage):
    """Functions of one stage's position and responses whose expectation is zero."""
    hyper, size = position.hyper, len(problem.times)
    psi = psi_matrix(problem.kernel, problem.times, hyper)
    # From F and the hyperparameters, so that a stale `root` or `bartlett` cannot hide an error.
    bartlett = jnp.linalg.solve(position.factor, jnp.linalg.cholesky(psi))
    degrees = hyper["nu"] + jnp.arange(size)
    standard = {name: (hyper[name] - law.mean()) / law.std() for name, law in laws.items()} | {
        "diagonal": (jnp.diag(bartlett) ** 2 - degrees) / jnp.sqrt(2 * degrees),
        "below": bartlett[np.tril_indices(size, -1)],
        "mean": position.mean / jnp.sqrt(hyper["nu"] - 3),
        "deviations": position.deviations,
        "eps": position.eps / jnp.sqrt(hyper["noise"]),
    }
    if problem.effects:
        standard["coefficients"] = position.coefficients / problem.effects.prior_sd(hyper)
    logits, (seen, yes) = row_logits(position, problem), problem.outcomes
    surprise = seen[stage] * (yes[stage] - jax.nn.sigmoid(logits))
    found = {
        **standard,
        **{f"{name} squared": x**2 - 1 for name, x in standard.items()},
        **{
            f"all {name} squared": jnp.mean(standard[name] ** 2) - 1
            for name in ("below", "deviations", "eps")
        },
        **{
            f"{name} with mean": standard[name] * jnp.mean(standard["mean"] ** 2)
            for name in ("sigma2", "rho", "nu")
        },
        "nu with rho": standard["nu"] * standard["rho"],
        "nu with sigma2": standard["nu"] * standard["sigma2"],
        "mu0 with mean": standard["mu0"] * standard["mean"],
        # A sweep that ignored the responses would pass all the rest.
        "response": surprise.mean(),
        "response with logit": jnp.mean(surprise * jnp.tanh(logits)),
        "response with eps": jnp.mean(surprise * position.eps),
    }
    if problem.effects:
        found["response with covariates"] = surprise @ problem.effects.x
        found["response with effects"] = surprise @ jnp.tanh(problem.offsets(position.coefficients))
        found["all coefficients squared"] = jnp.mean(standard["coefficients"] ** 2) - 1
        found["curve_sd with sigma2"] = standard["curve_sd"] * standard["sigma2"]
        found["coefficients with mu0"] = standard["coefficients"] * standard["mu0"]
        found["coefficients with deviations"] = jnp.outer(standard["coefficients"], position.deviations[:, 0])
    if problem.structure.has_constant_mean:
        found = {name: x for name, x in found.items() if "mean" not in name}
        found["the mean stays put"] = standard["mu0"] + position.mean @ position.mean
    return found


@cache
def experiment(sampler):
    """A function of the dropped term and the effort, which gives each statistic's distance from zero."""
    spec = specification(sampler)
    problem, processes = problem_of(spec), jnp.arange(spec.n_processes)
    laws = {name: law.scipy() for name, law in spec.laws.items() if name != "effect"}
    shards, shard_of_row = (
        "sharded" in sampler and stacked(problem.sharded(2)),
        np.asarray(problem.subject) // 2,
    )

    def sample_in_shards(data, state, information):
        """`vmap` stands in for two devices."""

        def one(shard, rows, subjects):
            shard = dataclasses.replace(shard, level=data.level[rows])
            z = state.z._replace(deviations=state.z.deviations[:, subjects], eps=state.z.eps[:, rows])
            walks = jax.vmap(partial(start_walks, problem=shard, information=information))(z)
            return KERNELS[sampler](shard).sample(state._replace(z=z, walks=walks), (), {})

        rows = np.argsort(shard_of_row, kind="stable").reshape(2, -1)
        both = jax.vmap(one, axis_name=SHARDS)(shards, rows, np.arange(4).reshape(2, 2))
        first, eps = jax.tree.map(lambda x: x[0], both), jnp.hstack(both.z.eps)[:, np.argsort(rows.ravel())]
        return first._replace(
            z=first.z._replace(deviations=jnp.hstack(both.z.deviations), eps=eps), walks=state.walks
        )

    def step(state, information):
        key, data_key = random.split(state.rng_key)
        logits = jax.vmap(lambda z: row_logits(z, problem))(state.z).reshape(2, -1)
        stops = random.bernoulli(data_key, jax.nn.sigmoid(logits))
        level = jnp.where(stops[0], 0, jnp.where(stops[1], 1, 2))
        data = dataclasses.replace(problem, level=jnp.resize(level, len(problem.level)))
        state = state._replace(rng_key=key)
        state = (
            sample_in_shards(data, state, information)
            if shards
            else KERNELS[sampler](data).sample(state, (), {})
        )
        return state, jax.vmap(lambda z, stage: statistics(z, data, laws, stage))(state.z, processes)

    def start_walks(position, information, problem=problem):
        walks = KERNELS[sampler](problem)._start_walks(position, Stage(problem, None, None))
        if "roughness" in walks:
            pull = np.random.default_rng(0).normal(size=position.deviations.shape)
            stand_in = transport.StandIn(information * jnp.ones(len(problem.times)), information * pull)
            walks["roughness"] = walks["roughness"]._replace(stand_in=stand_in)
        # Long steps, like adapted ones: the error from a wrong term shrinks with the step.
        return {
            name: walk._replace(step={"trajectory": 6, "glide": 10}.get(name, 3) * walk.step)
            for name, walk in walks.items()
        }

    def chain(key, position, information, steps):
        walks = jax.vmap(start_walks, (0, None))(position, information)
        state = SweepState(jnp.int32(0), jnp.int32(0), position, walks, key)
        blank = jax.eval_shape(jax.vmap(lambda z: statistics(z, problem, laws, 0)), position)

        def add(_, carry):
            state, values = step(carry[0], information)
            return state, jax.tree.map(jnp.add, carry[1], values)

        return lax.fori_loop(0, steps, add, (state, jax.tree.map(jnp.zeros_like, blank)))[1]

    @jax.jit
    def chains(keys, positions, steps, dropped):
        """Which term is dropped is an argument, so that the right sweep and the wrong ones compile once."""
        with ExitStack() as patches:
            for place, (module, name, wrong) in enumerate(TERMS[sampler].values()):

                def either(*args, right=getattr(module, name), wrong=wrong, place=place):  # noqa: B008
                    return jax.tree.map(partial(jnp.where, dropped[place]), wrong(*args), right(*args))

                patches.enter_context(patch.object(module, name, either))
            for module, name, value in SMALLER:
                patches.enter_context(patch.object(module, name, value))
            # Any stand-in for the likelihood is valid: half the chains get a weak one, and half a strong one.
            information = np.tile([0.2, 2], CHAINS // 2)
            return jax.vmap(chain, (0, 0, 0, None))(keys, positions, information, steps)

    def run(drop, steps, batches=1):
        dropped = np.array([name == drop for name in TERMS[sampler]])
        starts = [
            (random.split(random.key(b), CHAINS), start_at_prior(problem, laws, b)) for b in range(batches)
        ]
        sums = jax.tree.map(
            lambda *x: np.concatenate(x), *[chains(*start, steps, dropped) for start in starts]
        )
        return {name: float(errors_from(x, 0).max()) for name, x in sums.items()}

    return run


@pytest.mark.parametrize(
    ("sampler", "steps", "batches"),
    [
        *((name, 30, 1) for name in QUICK),
        *(pytest.param(name, 100, 6, marks=pytest.mark.slow) for name in QUICK),
        *(pytest.param(name, 60, 6, marks=pytest.mark.slow) for name in TERMS if name not in QUICK),
    ],
)
def test_sweep_leaves_the_joint_distribution_alone(x64, sampler, steps, batches):
    distances = experiment(sampler)(None, steps, batches)
    print(f"{sampler}: the farthest statistic is {max(distances.values()):.1f} standard errors out")
    assert {name: x for name, x in distances.items() if not x < MOST_ERRORS} == {}


@pytest.mark.parametrize(
    ("sampler", "term"),
    [
        pytest.param(name, term, marks=[pytest.mark.slow] * (name not in QUICK))
        for name in TERMS
        for term in TERMS[name]
    ],
)
def test_sweep_fails_with_a_term_dropped(x64, sampler, term):
    farthest = np.nanmax(list(experiment(sampler)(term, 30).values()))  # A wrong chain may blow up.
    print(f"{sampler} without the {term}: {farthest:.1f} standard errors out")
    assert farthest > MOST_ERRORS


@pytest.mark.parametrize("is_dropped", [False, True], ids=["right", "without the likelihood"])
def test_heights_keep_the_joint_distribution_under_strong_evidence(x64, monkeypatch, is_dropped):
    """Three subjects' responses say too little of the heights for the tests above to see this term."""
    spec = specification("gibbs")
    problem, laws = problem_of(spec), {name: law.scipy() for name, law in spec.laws.items()}
    if is_dropped:
        monkeypatch.setattr(heights, "log_scores", lambda variances, *_: 0.0 * variances)

    def step(position, key):
        weight, (data_key, move_key) = jnp.full(position.deviations.shape, 20.0), random.split(key)
        pull = weight * position.signal + jnp.sqrt(weight) * random.normal(data_key, weight.shape)
        moved = heights.draw_heights(move_key, position, Stage(problem, None, None), Evidence(weight, pull))
        found = statistics(moved, problem, laws, 0)
        misfit = jnp.mean((pull - weight * moved.signal) ** 2 / weight) - 1
        return moved, {name: x for name, x in found.items() if "response" not in name} | {"misfit": misfit}

    starts = jax.tree.map(lambda x: x[:, 0], start_at_prior(problem, laws, 0))
    values = jax.jit(jax.vmap(partial(lax.scan, step)))(starts, random.split(random.key(0), (CHAINS, 50)))[1]
    farthest = max(float(errors_from(x.mean(axis=1), 0).max()) for x in values.values())
    assert (farthest > MOST_ERRORS) == is_dropped
