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
from lfpt.api.fitting import prepare
from lfpt.inference import gibbs, paper
from lfpt.inference.hybrid import HybridKernel
from lfpt.inference.moves import (
    conjugate,
    effects,
    expand_columns,
    expand_logits,
    expand_sigma2,
    interweave_hyper,
    joint_hmc,
    mean,
    noncentred,
    partial_centring,
    subject_hmc,
)
from lfpt.inference.state import SHARDS, Evidence, Position, Target
from lfpt.inference.sweep import SweepState
from lfpt.models.kernels import psi_matrix
from lfpt.models.model_data import model_data
from lfpt.runtime.snapshot import stacked
from tests.helpers import EXTENSIONS, MODELS, MOST_ERRORS, PRIORS, errors_from, extended, matern, study, trial

CHAINS = 500
# Each term that can be dropped: where it is, and what stands in its place.
TERMS = {
    "gibbs": {
        "power of the scale": (expand_sigma2, "bartlett_power", lambda split, nu: split * nu),
        "Jacobian of the coarse block": (interweave_hyper, "log_block_jacobian", lambda root, coarse: 0.0),
        "Jacobian of the carried curves": (partial_centring, "log_jacobian", lambda prior: 0.0),
        "normaliser of the matrix t": (conjugate, "gammaln", lambda x: 0.0 * gammaln(x)),
    },
    "paper": {"factor that step 6 leaves out": (mean, "mean_precision", lambda position: 1.0)},
    "constant_mean": {},
    "shared": {
        "determinant of the effects": (effects, "log_evidence", lambda root, c, s: (c @ c - s @ s) / 2),
        "prior of the stretched effects": (expand_logits, "log_stretched_effects", lambda *_: 0.0),
        "prior of the deviations": (effects, "deviation_terms", lambda *_: effects.Quadratic(0.0, 0.0)),
    },
    "covariates": {},
    "own kernel": {},
    "hybrid": {
        "prior of B": (noncentred, "log_bartlett", lambda nu, bartlett: -jnp.sum(bartlett**2) / 2),
        "kinetic energy and subjects' prior": (joint_hmc, "log_standard_normal", lambda arrays: 0.0),
    },
    "hybrid constant_mean": {},
    "hybrid shared": {
        "prior of the mean and the effects": (noncentred, "log_standard_normal", lambda _: 0.0)
    },
    "hybrid covariates": {},
    "hybrid own kernel": {},
    # With rows enough for HMC on each subject.
    "sharded": {
        "subjects' energies": (
            subject_hmc,
            "log_joint",
            lambda stage, factor, rest, x, momentum: jnp.zeros(len(x)),
        ),
        "shards' own keys": (Target, "own_key", lambda stage, key: key),
    },
    "hybrid sharded": {},
}
KERNELS = {name: HybridKernel if "hybrid" in name else lfpt.GibbsKernel for name in TERMS}
KERNELS["paper"] = paper.PaperKernel
QUICK = "gibbs", "hybrid", "paper"
# So that six times have fine ones too, and a trajectory is short.
SMALLER = (
    (partial_centring, "CARRIED", 3),
    (noncentred, "COARSE_TIMES", 3),
    (joint_hmc, "STEPS", 6),
    (gibbs, "SUBJECT_HMC_ROUNDS", 2),
)


def in_ci(sampler):
    """A sampler's tests share its compilation, so `--dist loadgroup` gives them to one worker."""
    return [pytest.mark.slow, pytest.mark.geweke, pytest.mark.xdist_group(sampler.replace(" ", "-"))]


def specification(sampler):
    sampler = sampler.removeprefix("hybrid ")
    if sampler == "sharded":
        rows = trial(3, 4).iloc[:-1].fillna(0)
        return extended("shared", rows=rows.loc[rows.index.repeat(2)])
    if sampler in EXTENSIONS:
        return extended(sampler, n_subjects=3)
    model = sampler if sampler in MODELS else "nonparametric"
    return prepare(study(n_levels=3, n_subjects=3), levels=[0, 1, 2], priors=PRIORS, model=model)


def start_at_prior(data, priors, seed):
    generator, times = np.random.default_rng(seed), np.asarray(data.times)
    shape, size = (CHAINS, len(data.seen)), len(times)
    hyper = {name: prior.rvs(shape, generator) for name, prior in priors.items()}
    if data.covariance.kernel == lfpt.kernels.Matern52():
        psi = matern(times, hyper["sigma2"][..., None, None], hyper["rho"][..., None, None])
    else:
        psi = jax.vmap(jax.vmap(lambda values: psi_matrix(data.covariance.kernel, times, values)))(hyper)
    root, coefficients = np.linalg.cholesky(psi), None
    if data.effects:
        hyper["curve_sd"] = priors["curve_sd"].rvs((*shape, data.n_curves), generator)
        sd = jax.vmap(jax.vmap(data.effects.prior_sd))(hyper)
        coefficients = sd * generator.normal(size=sd.shape)
    chi = np.sqrt(generator.chisquare(hyper["nu"][..., None] + np.arange(size)))
    bartlett = np.tril(generator.normal(size=root.shape), -1) + chi[..., None] * np.eye(size)
    return Position(
        hyper=hyper,
        root=root,
        bartlett=bartlett,
        factor=root @ np.linalg.inv(bartlett),
        mean=np.sqrt(data.mean.variance(hyper))[..., None] * generator.normal(size=(*shape, size)),
        deviations=generator.normal(size=(*shape, data.n_subjects, size)),
        eps=np.sqrt(hyper["noise"])[..., None] * generator.normal(size=(*shape, len(data.point))),
        coefficients=coefficients,
    )


def row_logits(position, data):
    return position.signal[data.subject, data.point] + data.offsets(position.coefficients) + position.eps


def statistics(position, data, priors, stage):
    """Functions of one stage's position and responses whose expectation is zero."""
    hyper, size = position.hyper, len(data.times)
    psi = psi_matrix(data.covariance.kernel, data.times, hyper)
    # From F and the hyperparameters, so that a stale `root` or `bartlett` cannot hide an error.
    bartlett = jnp.linalg.solve(position.factor, jnp.linalg.cholesky(psi))
    degrees = hyper["nu"] + jnp.arange(size)
    standard = {name: (hyper[name] - prior.mean()) / prior.std() for name, prior in priors.items()} | {
        "diagonal": (jnp.diag(bartlett) ** 2 - degrees) / jnp.sqrt(2 * degrees),
        "below": bartlett[np.tril_indices(size, -1)],
        "mean": position.mean / jnp.sqrt(hyper["nu"] - 3),
        "deviations": position.deviations,
        "eps": position.eps / jnp.sqrt(hyper["noise"]),
    }
    if data.effects:
        standard["coefficients"] = position.coefficients / data.effects.prior_sd(hyper)
    logits, seen, yes = row_logits(position, data), data.seen, data.yes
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
    if data.effects:
        found["response with covariates"] = surprise @ data.effects.x
        found["response with effects"] = surprise @ jnp.tanh(data.offsets(position.coefficients))
        found["all coefficients squared"] = jnp.mean(standard["coefficients"] ** 2) - 1
        found["curve_sd with sigma2"] = standard["curve_sd"] * standard["sigma2"]
        found["coefficients with mu0"] = standard["coefficients"] * standard["mu0"]
        found["coefficients with deviations"] = jnp.outer(standard["coefficients"], position.deviations[:, 0])
    if not data.mean.n_curves:
        found = {name: x for name, x in found.items() if "mean" not in name}
        found["the mean stays put"] = standard["mu0"] + position.mean @ position.mean
    return found


@cache
def experiment(sampler):
    """A function of the dropped term and the effort, which gives each statistic's distance from zero."""
    spec = specification(sampler)
    data, processes = model_data(spec), jnp.arange(spec.family.n_processes)
    priors = {name: prior.scipy() for name, prior in spec.priors.items() if name != "effect"}
    shards, shard_of_row = (
        "sharded" in sampler and stacked(data.sharded(2)),
        np.asarray(data.subject) // 2,
    )

    def sample_in_shards(fresh, state, information):
        """`vmap` stands in for two devices."""

        def one(shard, rows, subjects):
            shard = dataclasses.replace(shard, seen=fresh.seen[:, rows], yes=fresh.yes[:, rows])
            z = state.z._replace(deviations=state.z.deviations[:, subjects], eps=state.z.eps[:, rows])
            adaptation = jax.vmap(partial(start_adaptation, data=shard, information=information))(z)
            return KERNELS[sampler](shard).sample(state._replace(z=z, adaptation=adaptation), (), {})

        rows = np.argsort(shard_of_row, kind="stable").reshape(2, -1)
        both = jax.vmap(one, axis_name=SHARDS)(shards, rows, np.arange(4).reshape(2, 2))
        first, eps = jax.tree.map(lambda x: x[0], both), jnp.hstack(both.z.eps)[:, np.argsort(rows.ravel())]
        return first._replace(
            z=first.z._replace(deviations=jnp.hstack(both.z.deviations), eps=eps), adaptation=state.adaptation
        )

    def step(state, information):
        key, data_key = random.split(state.rng_key)
        logits = jax.vmap(lambda z: row_logits(z, data))(state.z).reshape(2, -1)
        stops = random.bernoulli(data_key, jax.nn.sigmoid(logits))
        level = jnp.where(stops[0], 0, jnp.where(stops[1], 1, 2))
        seen, yes = (x.reshape(data.seen.shape) for x in (level >= np.c_[0:2], level == np.c_[0:2]))
        fresh = dataclasses.replace(data, seen=seen, yes=yes)
        state = state._replace(rng_key=key)
        state = (
            sample_in_shards(fresh, state, information)
            if shards
            else KERNELS[sampler](fresh).sample(state, (), {})
        )
        return state, jax.vmap(lambda z, stage: statistics(z, fresh, priors, stage))(state.z, processes)

    def start_adaptation(position, information, data=data):
        adaptation = KERNELS[sampler](data)._start_adaptation(position, Target(data, None, None))
        if "interweave_hyper" in adaptation:
            pull = np.random.default_rng(0).normal(size=position.deviations.shape)
            surrogate = partial_centring.Surrogate(
                information * jnp.ones(len(data.times)), information * pull
            )
            adaptation["interweave_hyper"] = adaptation["interweave_hyper"]._replace(surrogate=surrogate)
        # Long steps, like adapted ones: the error from a wrong term shrinks with the step.
        return {
            name: walk._replace(step={"joint_hmc": 6, "subject_hmc": 10}.get(name, 3) * walk.step)
            for name, walk in adaptation.items()
        }

    def chain(key, position, information, steps):
        adaptation = jax.vmap(start_adaptation, (0, None))(position, information)
        state = SweepState(jnp.int32(0), jnp.int32(0), position, adaptation, key)
        blank = jax.eval_shape(jax.vmap(lambda z: statistics(z, data, priors, 0)), position)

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
            # Any surrogate for the likelihood is valid: half the chains get a weak one, half a strong one.
            information = np.tile([0.2, 2], CHAINS // 2)
            return jax.vmap(chain, (0, 0, 0, None))(keys, positions, information, steps)

    def run(drop, steps, batches=1):
        dropped = np.array([name == drop for name in TERMS[sampler]])
        starts = [
            (random.split(random.key(b), CHAINS), start_at_prior(data, priors, b)) for b in range(batches)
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
        *(
            pytest.param(name, 60, 2, marks=in_ci(name))
            for name in TERMS
            if TERMS[name] and name not in QUICK
        ),
        *(pytest.param(name, 100 if name in QUICK else 60, 6, marks=pytest.mark.slow) for name in TERMS),
    ],
)
def test_sweep_leaves_the_joint_distribution_alone(x64, sampler, steps, batches):
    distances = experiment(sampler)(None, steps, batches)
    print(f"{sampler}: the farthest statistic is {max(distances.values()):.1f} standard errors out")
    assert {name: x for name, x in distances.items() if not x < MOST_ERRORS} == {}


@pytest.mark.parametrize(
    ("sampler", "term"),
    [
        pytest.param(name, term, marks=in_ci(name) * (name not in QUICK))
        for name in TERMS
        for term in TERMS[name]
    ],
)
def test_sweep_fails_with_a_term_dropped(x64, sampler, term):
    farthest = np.nanmax(list(experiment(sampler)(term, 30).values()))  # A wrong chain may blow up.
    print(f"{sampler} without the {term}: {farthest:.1f} standard errors out")
    assert farthest > MOST_ERRORS


@pytest.mark.parametrize("is_dropped", [False, True], ids=["right", "without the likelihood"])
def test_expanded_columns_keep_the_joint_distribution_under_strong_evidence(x64, monkeypatch, is_dropped):
    """Three subjects' responses say too little of the columns' scales for the tests above to see them."""
    spec = specification("gibbs")
    data, priors = model_data(spec), {name: prior.scipy() for name, prior in spec.priors.items()}
    if is_dropped:
        monkeypatch.setattr(expand_columns, "log_scores", lambda variances, *_: 0.0 * variances)

    def step(position, key):
        weight, (data_key, move_key) = jnp.full(position.deviations.shape, 20.0), random.split(key)
        pull = weight * position.signal + jnp.sqrt(weight) * random.normal(data_key, weight.shape)
        moved = expand_columns.expand_columns(
            move_key, position, Target(data, None, None), Evidence(weight, pull)
        )
        found = statistics(moved, data, priors, 0)
        misfit = jnp.mean((pull - weight * moved.signal) ** 2 / weight) - 1
        return moved, {name: x for name, x in found.items() if "response" not in name} | {"misfit": misfit}

    starts = jax.tree.map(lambda x: x[:, 0], start_at_prior(data, priors, 0))
    values = jax.jit(jax.vmap(partial(lax.scan, step)))(starts, random.split(random.key(0), (CHAINS, 50)))[1]
    farthest = max(float(errors_from(x.mean(axis=1), 0).max()) for x in values.values())
    assert (farthest > MOST_ERRORS) == is_dropped
