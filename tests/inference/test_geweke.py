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
import pandas as pd
import pytest
from jax import lax, random
from jax.scipy.special import gammaln
from scipy import stats

import lfpt
from lfpt.api.fitting import prepare
from lfpt.data.clusters import Clusters
from lfpt.inference import gibbs, paper, regression, tails
from lfpt.inference.hybrid import HybridKernel
from lfpt.inference.linking import STAGES, Linked
from lfpt.inference.moves import (
    augmentation,
    carried_curves,
    carried_hmc,
    clusters,
    conjugate,
    effects,
    expand_columns,
    expand_logits,
    expand_sigma2,
    gaps,
    interweave_hyper,
    joint_hmc,
    lasting,
    learned_curves,
    link,
    linked_hmc,
    mean,
    noncentred,
    partial_centring,
    plain_hmc,
    slopes,
    spreads,
    stayers,
    subject_hmc,
)
from lfpt.inference.moves.augmentation import Weights
from lfpt.inference.state import SHARDS, Evidence, Position, Target
from lfpt.inference.sweep import SweepState
from lfpt.models.clusters import Tree
from lfpt.models.kernels import psi_matrix
from lfpt.models.model_data import model_data
from lfpt.models.slopes import Lines
from lfpt.models.stayers import Kinds
from lfpt.models.terms.learned import Spreads
from lfpt.runtime.held_code import make_room
from lfpt.runtime.snapshot import stacked
from tests.helpers import (
    EFFECT_PRIORS,
    EXTENSIONS,
    MODELS,
    MOST_ERRORS,
    PRIORS,
    errors_from,
    extended,
    having_stayers,
    matern,
    study,
    trial,
)

CHAINS, GAP_SD = 500, stats.expon(scale=0.25)
# A stayer's shift. The prior has thresholds beyond the usual one, as no data do.
FAR = 10_000.0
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
    "shared": {},
    "covariates": {},
    "own kernel": {},
    "hybrid": {
        "prior of B": (noncentred, "log_bartlett", lambda nu, bartlett: -jnp.sum(bartlett**2) / 2),
        "kinetic energy and subjects' prior": (joint_hmc, "log_standard_normal", lambda arrays: 0.0),
    },
    "hybrid constant_mean": {},
    "hybrid shared": {},
    "hybrid covariates": {},
    "hybrid own kernel": {},
    # With shared stages, and rows enough for HMC on each subject.
    "sharded": {
        "subjects' energies": (
            subject_hmc,
            "log_joint",
            lambda stage, factor, rest, x, momentum: jnp.zeros(len(x)),
        ),
        "determinant of the effects": (effects, "log_evidence", lambda root, c, s: (c @ c - s @ s) / 2),
        "prior of the stretched effects": (expand_logits, "log_stretched_effects", lambda *_: 0.0),
        "prior of the deviations": (effects, "deviation_terms", lambda *_: effects.Quadratic(0.0, 0.0)),
        "shards' own keys": (Target, "own_key", lambda stage, key: key),
    },
    "hybrid sharded": {},
    "linked": {
        "prior of the shifted subjects": (learned_curves, "prior_pull", lambda means, x: 0.0 * x[0]),
        "Jacobian of the loadings": (link, "log_shrinkage", lambda factor: 0.0),
        "movers' likelihood": (stayers, "log_chance", lambda margins: -30.0 * (margins < -20)),
        "link's own prior": (link, "exchange_precision", lambda gram: gram + 4 * jnp.eye(len(gram))),
    },
    "hybrid linked": {
        "prior of the effects": (noncentred, "log_standard_normal", lambda _: 0.0),
        "other stage's energy": (linked_hmc, "over_stages", lambda x: 0.5 * lax.psum(x, STAGES)),
    },
    "learned shared": {},
    "hybrid learned shared": {},
    "linked paper": {},
    "hybrid linked paper": {},
    "sharded linked": {},
    "hybrid sharded linked": {},
    # These and the linked ones have nested clusters.
    "cumulative": {},
    "sharded cumulative": {},
    "hybrid sharded cumulative": {},
    "hybrid cumulative": {
        "chance of a gap": (gaps, "log_remainders", lambda counts, x: 0.0),
        "Jacobian of the gaps": (gaps, "log_shrinkage", lambda scale: 0.0),
        "evidence of the clusters": (clusters, "log_evidence", lambda own: jnp.sum(own.centre**2) / 2),
        "prior of the subjects in clusters": (clusters, "prior_pull", lambda x, shapes: 0.0 * x @ shapes),
        "prior of the traded clusters": (clusters, "cluster_pull", lambda given, white: 0.0 * given[:, 0]),
    },
    "exact cumulative": {
        "prior of the stretched spreads": (expand_logits, "log_stretched_spreads", lambda *_: 0.0),
        "kinetic energy of the gaps": (plain_hmc, "kinetic_energy", lambda momentum: 0.0),
        "Jacobian of the stretched clusters": (
            Tree,
            "stretched",
            lambda tree, x, by, right=Tree.stretched: (right(tree, x, by)[0], right(tree, x, by)[1] - 4 * by),
        ),
    },
    "hazard": {"prior of the hazard": (regression, "log_prior", lambda white: -white @ white / 4)},
    "sharded hazard": {},
    "exact slopes": {
        "evidence of the slopes": (slopes, "log_evidence", lambda precision, linear: 0.0),
        "prior of the traded slopes": (slopes, "slope_pull", lambda white: 0.0 * white[0]),
        "Jacobian of the lasting part": (lasting, "log_jacobian", lambda sigma2: 2 * jnp.log(sigma2)),
        "Jacobian of the stretched slopes": (
            Lines,
            "stretched",
            lambda lines, x, by, right=Lines.stretched: (
                right(lines, x, by)[0],
                right(lines, x, by)[1] - 4 * by,
            ),
        ),
    },
    "slopes": {},
    "hybrid sharded slopes": {},
    "linked slopes": {},
    "hybrid linked slopes": {},
    "exact learned shared": {
        "Jacobian of the carried scores": (carried_curves, "log_jacobian", lambda root: 0.0),
        "prior of the carried B": (carried_hmc, "log_bartlett", lambda nu, x: -jnp.sum(x**2) / 2),
        "Jacobian of the tails": (tails, "log_slope", lambda value: 0.0 * value),
        "kinetic energy of Sigma": (carried_hmc, "log_standard_normal", lambda _: 0.0),
    },
    "exact sharded linked": {
        "stages' carried energies": (carried_hmc, "over_stages", lambda x: 0.0 * lax.psum(x, STAGES)),
    },
}


class ExactMoves(lfpt.GibbsKernel):
    """The Gibbs sweep's moves on the exact likelihood, which compile in a fraction of its time."""

    def _sweep(self, key, position, target, adaptation, gain):
        walks = dict(adaptation)
        names = ("expand_logits", "gaps") if position.cuts or position.slopes else ("carried_hmc",)
        for name, own in zip(names, random.split(key), strict=False):
            if name in walks:
                position, walks[name] = gibbs.EXACT_MOVES[name](own, position, target, walks[name], gain)
        return position, walks

    def _linked_sweep(self, keys, both, target, adaptations, gain):
        states = Linked(*(each["carried_hmc"] for each in adaptations))
        return carried_hmc.linked_carried_hmc(keys, both, target, states, gain)[0], adaptations


KERNELS = {name: HybridKernel if "hybrid" in name else lfpt.GibbsKernel for name in TERMS}
KERNELS |= {"paper": paper.PaperKernel} | {name: ExactMoves for name in TERMS if "exact" in name}
QUICK = "gibbs", "hybrid", "paper"
# In CI, "linked" and "sharded" stand for it.
COVERED = ("exact sharded linked",)
# So that six times have fine ones too, and a trajectory is short.
SMALLER = (
    (partial_centring, "CARRIED", 3),
    (partial_centring, "ROUGH_CARRIED", 3),
    (carried_curves, "CARRIED", 3),
    (carried_hmc, "STEPS", 4),
    (noncentred, "COARSE_TIMES", 3),
    (joint_hmc, "STEPS", 6),
    (gibbs, "SUBJECT_HMC_ROUNDS", 2),
    (lfpt.models.stayers, "SHIFT", FAR),
)


def in_ci(sampler, is_run=True):
    """A sampler's tests share its compilation, so `--dist loadgroup` gives them to one worker.

    CI runs the test of each right sweep, and leaves those of the wrong ones to `pytest -m slow`.
    """
    group = pytest.mark.xdist_group(sampler.replace(" ", "-"))
    return [pytest.mark.slow, group, *[pytest.mark.geweke] * is_run]


def in_clusters(panel):
    """Two that keep to an arm, and three within those."""
    member = np.array([[0, 2], [1, 4], [0, 3], [1, 4]])[: len(panel.subjects)]
    found = Clusters(columns=("region", "site"), labels=(pd.RangeIndex(2), pd.RangeIndex(3)), member=member)
    return dataclasses.replace(panel, clusters=found)


def specification(sampler):
    name = sampler.removeprefix("hybrid ").removeprefix("exact ")
    size, rows = 4 if "cumulative" in name else 3, None
    if name.startswith("sharded"):
        name, rows = name.partition(" ")[2] or "shared", trial(size, 4).iloc[:-1].fillna(0)
        rows = rows.loc[rows.index.repeat(1 if "exact" in sampler else 2)]
    rows, reading = trial(size, 3) if rows is None else rows, {"covariates": "age", "varying": "arm"}
    if name == "hazard":  # Two exits. A subject in each shard takes the second at the start.
        rows, gone = trial(3, 4), ["s1", "s2"] if "sharded" in sampler else ["s2"]
        rows = rows.assign(response=rows["response"].fillna(0).clip(0, 1).mask(rows["subject"].isin(gone), 3))
        panel = lfpt.read(rows, levels=range(4), absorbing=[2, 3], **reading)
        return prepare(in_clusters(panel), priors=EFFECT_PRIORS).hazard
    if name in ("linked", "cumulative"):
        priors = dataclasses.replace(EFFECT_PRIORS, noise=None) if name == "cumulative" else EFFECT_PRIORS
        panel, family = lfpt.read(rows, levels=range(size), **reading), name.replace("linked", "sequential")
        with having_stayers():
            return prepare(in_clusters(panel), family=family, priors=priors)
    if name.endswith("slopes"):
        options = {"slopes": "dose", "stages": "linked" if "linked" in name else "shared"}
        options |= {"slopes": "dose + time"} if "exact" in sampler else {}
        return prepare(rows, levels=range(3), covariates="age", priors=EFFECT_PRIORS, **options)
    if name in EXTENSIONS:
        return extended(name, rows=rows)
    sampler = name
    model = sampler if sampler in MODELS else "nonparametric"
    return prepare(study(n_levels=3, n_subjects=3), levels=[0, 1, 2], priors=PRIORS, model=model)


def start_at_prior(data, priors, seed):
    generator = np.random.default_rng(seed)
    own = process_at_prior(data, priors, generator, (CHAINS, len(data.seen)))
    kinds = None
    if data.stayers:
        mix, uniform = (
            generator.dirichlet([0.5, 0.5, 2], (CHAINS, 1)),
            generator.random((CHAINS, 1, data.n_subjects)),
        )
        kinds = Kinds(mix, 1.0 * (uniform > 1 - mix[..., 1:2]) - (uniform < mix[..., :1]), uniform)
    if not data.family.has_link:
        return own._replace(kinds=kinds)
    common = process_at_prior(data.link, priors, generator, (CHAINS, 1))._replace(kinds=kinds)
    return Linked(own, jax.tree.map(lambda x: x[:, 0], common))


def process_at_prior(data, priors, generator, shape):
    times, size = np.asarray(data.times), len(data.times)
    hyper = {name: prior.rvs(shape, generator) for name, prior in priors.items() if name in data.priors}
    hyper.setdefault("mu0", np.zeros(shape))
    if not data.covariance.has_curves:
        psi = np.eye(size)
    elif data.covariance.kernel == lfpt.kernels.Matern52():
        psi = matern(times, hyper["sigma2"][..., None, None], hyper["rho"][..., None, None])
    else:
        psi = jax.vmap(jax.vmap(lambda values: scale_matrix(data, values)))(hyper)
    root, coefficients, drawn = np.linalg.cholesky(psi), None, None
    if learned := data.learned:
        each, _ = (*shape, len(learned.column)), hyper.pop("curve_sd")
        shares = generator.dirichlet([0.5] * len(learned.kernels), each)
        scale_sd = priors["curve_sd"].rvs((*each, 1), generator) * np.sqrt(shares)
        drawn = Spreads(scale_sd, generator.exponential(size=(*each, learned.events.shape[1])))
    elif data.effects:
        hyper["curve_sd"] = priors["curve_sd"].rvs((*shape, data.n_curves), generator)
    if data.effects:
        white = generator.normal(size=(*shape, len(data.effects.column)))
        coefficients = jax.vmap(jax.vmap(data.effects.coloured))(white, hyper, drawn)
    parts = {"coefficients": coefficients, "spreads": drawn}
    if data.gaps:
        white = generator.normal(size=(*shape, *data.gaps.information.shape))
        parts["cuts"] = {"gap_sd": GAP_SD.rvs(shape, generator), "gap_white": white}
    if data.has_own_clusters:
        sd = cluster_sd(data).rvs((*shape, 2, 2), generator)
        parts["clusters"] = {"cluster_sd": sd, "cluster_white": generator.normal(size=(*shape, 5, 5))}
    if data.has_own_slopes:
        each = (*shape, len(data.slopes.to_units))
        parts["slopes"] = {name: prior.rvs(each, generator) for name, prior in slope_priors(data).items()}
        parts["slopes"]["slope_white"] = generator.normal(size=(*shape, data.n_subjects, each[-1]))
        if each[-1] == 2:
            r = generator.uniform(-1, 1, shape)
            parts["slopes"]["slope_root"] = np.stack([1 + 0 * r, 0 * r, r, np.sqrt(1 - r**2)], -1).reshape(
                *each, 2
            )
    hyper |= {} if data.is_link or data.has_errors else {"noise": np.zeros(shape)}
    if not data.covariance.has_curves:
        sizes = (), (), (size, 1), (1,), (data.n_subjects, 1), ()
        return Position(hyper, *(np.zeros((*shape, *each)) for each in sizes), **parts)
    chi = np.sqrt(generator.chisquare(hyper["nu"][..., None] + np.arange(size)))
    bartlett = np.tril(generator.normal(size=root.shape), -1) + chi[..., None] * np.eye(size)
    return Position(
        hyper=hyper,
        root=root,
        bartlett=bartlett,
        factor=root @ np.linalg.inv(bartlett),
        mean=np.sqrt(data.mean.variance(hyper))[..., None] * generator.normal(size=(*shape, size)),
        deviations=generator.normal(size=(*shape, data.n_subjects, size)),
        eps=np.sqrt(hyper["noise"])[..., None] * generator.normal(size=(*shape, len(data.point)))
        if data.has_errors
        else np.zeros(shape),
        **parts,
    )


def cluster_sd(data):
    return stats.gamma([2, 1], scale=1 / np.array([1.5, 2]) / (3 if data.family.has_link else 1))


def slope_priors(data):
    return {
        "slope_spread": stats.expon(scale=2 / (3 if data.family.has_link else 1)),
        "slope_pivot": stats.norm(0, 1.5),
    }


def of_slopes(sites, data):
    own = sites["slope_white"] @ sites.get("slope_root", np.eye(1)).T * sites["slope_spread"]
    return jnp.sum(own[data.subject] * (data.by_row["sloped"] + sites["slope_pivot"]), axis=1)


def with_clusters(position, data):
    return position.signal + (data.clusters.table(position.clusters) if position.clusters else 0)


def scale_matrix(data, hyper):
    return psi_matrix(data.covariance.kernel, data.times, hyper) * (
        hyper["nu"] - 2 if data.covariance.is_rough else 1
    )


def row_logits(position, data, common=None):
    signal = with_clusters(position, data)
    signal += 0 if common is None else position.hyper["loading"] * with_clusters(common, data)
    if kinds := (common or position).kinds:
        signal += (FAR if data.gaps else -FAR) * kinds.stayer[:, None]
    offsets = data.offsets(position.coefficients) - data.thresholds(position.cuts)
    if sites := (common or position).slopes:
        offsets += position.hyper.get("loading", 1) * of_slopes(sites, data)
    return signal[data.subject, data.point] + offsets + position.eps


def standardised(position, data, priors):
    """Parts of a position, each with a mean of 0 and a variance of 1 a priori."""
    hyper, size = position.hyper, len(data.times)
    values = {k: x for k, x in hyper.items() if k in data.priors}
    values |= {"curve_sd": position.spreads.height} if position.spreads else {}
    found = {name: (x - priors[name].mean()) / priors[name].std() for name, x in values.items()}
    if data.covariance.has_curves:
        # From F and the hyperparameters, so that a stale `root` or `bartlett` cannot hide an error.
        bartlett = jnp.linalg.solve(position.factor, jnp.linalg.cholesky(scale_matrix(data, hyper)))
        degrees = hyper["nu"] + jnp.arange(size)
        found["diagonal"] = (jnp.diag(bartlett) ** 2 - degrees) / jnp.sqrt(2 * degrees)
        found |= {"below": bartlett[np.tril_indices(size, -1)], "deviations": position.deviations}
    for sites, name, prior in (
        (position.cuts, "gap_sd", GAP_SD),
        (position.clusters, "cluster_sd", cluster_sd(data)),
    ):
        found |= sites | {name: (sites[name] - prior.mean()) / prior.std()} if sites else {}
    if sites := position.slopes:  # The spreads' long tails are made even.
        share = -jnp.expm1(-sites["slope_spread"] / slope_priors(data)["slope_spread"].mean())
        found |= {"slope_spread": (share - 0.5) * 12**0.5, "slope_pivot": sites["slope_pivot"] / 1.5}
        found["slope_white"] = sites["slope_white"]
        found |= {"slope_root": sites["slope_root"][1, 0] * 3**0.5} if "slope_root" in sites else {}
    if data.effects:
        found["coefficients"] = data.effects.whitened(position.coefficients, hyper, position.spreads)
    if position.kinds:
        found["stayer_share"] = (position.kinds.mix[:2] - 1 / 6) / stats.beta(0.5, 2.5).std()
        found["stayer"] = position.kinds.stayer * 3**0.5
    if position.spreads:
        share = stats.beta(0.5, 0.5 * (len(data.learned.kernels) - 1))
        found["scale_share"] = (position.spreads.latents()["scale_share"] - share.mean()) / share.std()
    return found


PAIRS = (
    *(("nu", "rho"), ("nu", "sigma2"), ("mu0", "mean"), ("curve_sd", "sigma2"), ("coefficients", "mu0")),
    *(
        ("gap_white", "sigma2"),
        ("gap_white", "mu0"),
        ("cluster_sd", "sigma2"),
        ("link cluster_sd", "loading"),
        ("slope_spread", "sigma2"),
        ("slope_spread", "share"),
        ("slope_white", "mu0"),
        ("link slope_spread", "loading"),
    ),
)


def statistics(position, data, priors, stage, common=None):
    """Functions of one stage's position and responses whose expectation is zero."""
    hyper = position.hyper
    standard = standardised(position, data, priors)
    standard |= {"mean": position.mean / jnp.sqrt(hyper["nu"] - 3)} if data.mean.n_curves else {}
    standard |= {"eps": position.eps / jnp.sqrt(hyper["noise"])} if data.has_errors else {}
    if common:
        standard |= {f"link {name}": x for name, x in standardised(common, data.link, priors).items()}
    logits, seen, yes = row_logits(position, data, common), data.seen, data.yes
    surprise = seen[stage] * (yes[stage] - jax.nn.sigmoid(logits))
    if data.gaps:  # The two rows that are seen are no fair sample of the thresholds.
        surprise = (data.level > np.c_[0:3]).ravel() - jax.nn.sigmoid(logits)
    found = {
        **standard,
        **{f"{name} squared": x**2 - 1 for name, x in standard.items()},
        **{
            f"all {name} squared": jnp.mean(standard[name] ** 2) - 1
            for name in (
                "below",
                "deviations",
                "eps",
                "coefficients",
                "link deviations",
                "gap_white",
                "cluster_white",
                "slope_white",
            )
            if name in standard
        },
        **{
            f"{first} with {second}": jnp.outer(standard[first], standard[second])
            for first, second in PAIRS
            if first in standard and second in standard
        },
        # A sweep that ignored the responses would pass all the rest.
        "response": surprise.mean(),
        "response with logit": jnp.mean(surprise * jnp.tanh(logits)),
    }
    if data.has_errors:
        found["response with eps"] = jnp.mean(surprise * position.eps)
    if data.mean.n_curves:
        size = jnp.mean(standard["mean"] ** 2)
        found |= {f"{name} with mean": standard[name] * size for name in ("sigma2", "rho", "nu")}
    else:
        found["the mean stays put"] = standard["mu0"] + position.mean @ position.mean
    if (holder := common or position).clusters:
        levels = holder.clusters["cluster_white"][:, 0]
        found["response with clusters"] = surprise @ jnp.tanh(
            data.clusters.table(holder.clusters)[data.subject, data.point]
        )
        found["clusters with the population"] = jnp.outer(
            levels, jnp.append(standard["coefficients"], standard["mu0"])
        )
        found |= (
            {"clusters with deviations": jnp.outer(levels, holder.deviations[:, 0])} if "nu" in hyper else {}
        )
    if holder.slopes:
        white = holder.slopes["slope_white"]
        found["response with slopes"] = surprise @ jnp.tanh(of_slopes(holder.slopes, data))
        found["slopes with effects"] = jnp.outer(white.mean(axis=0), standard["coefficients"])
        found["slopes with deviations"] = (white * holder.slopes["slope_pivot"]).T @ holder.deviations[:, :2]
    if data.effects:
        found["response with covariates"] = surprise @ data.effects.x
        found["response with effects"] = surprise @ jnp.tanh(data.offsets(position.coefficients))
    if data.effects and data.covariance.has_curves:
        found["coefficients with deviations"] = jnp.outer(standard["coefficients"], position.deviations[:, 0])
    if position.spreads:
        events = position.spreads.event_sd.reshape(len(position.spreads.urge), 3, -1)
        chance = jnp.exp(-position.spreads.threshold)
        found["events of each kind"] = jnp.mean(events > 0, axis=2) - chance
        found["sizes of the events"] = events.mean(axis=(1, 2)) - chance
        found["urges"] = position.spreads.urge.mean(axis=1) - 1
    if common:
        found["response with link"] = surprise @ jnp.tanh(
            hyper["loading"] * common.signal[data.subject, data.point]
        )
        found["loading with link"] = standard["loading"] * standard["link sigma2"]
        found["deviations with link"] = hyper["loading"] * jnp.mean(
            position.deviations * common.deviations, axis=0
        )
        found["mu0 with link"] = standard["mu0"] * common.deviations[:, 0].sum()
    return found


def parts(z):
    """The stages' position, and any link's."""
    return z if isinstance(z, Linked) else (z, None)


@cache
def experiment(sampler):
    """A function of the dropped term and the effort, which gives each statistic's distance from zero."""
    make_room()
    spec = specification(sampler)
    data, processes = model_data(spec), jnp.arange(spec.family.n_processes)
    priors = {name: prior.scipy() for name, prior in spec.priors.items() if name != "effect"}
    shards, shard_of_row = (
        "sharded" in sampler and stacked(data.sharded(2)),
        np.asarray(data.subject) // 2,
    )

    def with_subjects(z, deviations, eps):
        own, common = parts(z)
        own = own._replace(
            deviations=deviations(own.deviations), eps=eps(own.eps) if data.has_errors else own.eps
        )
        if own.slopes:
            own = own._replace(slopes=own.slopes | {"slope_white": deviations(own.slopes["slope_white"])})
        if not common:
            kinds = own.kinds and Kinds(
                own.kinds.mix, *(deviations(x[..., None])[..., 0] for x in own.kinds[1:])
            )
            return own._replace(kinds=kinds)
        kinds = Kinds(common.kinds.mix, *(deviations(x[:, None])[:, 0] for x in common.kinds[1:]))
        return Linked(own, common._replace(deviations=deviations(common.deviations), kinds=kinds))

    def sample_in_shards(fresh, state, information):
        """`vmap` stands in for two devices."""

        def one(shard, rows, subjects):
            shard = dataclasses.replace(shard, seen=fresh.seen[:, rows], yes=fresh.yes[:, rows])
            z = with_subjects(state.z, lambda x: x[..., subjects, :], lambda x: x[:, rows])
            moved = KERNELS[sampler](shard).sample(started(state.rng_key, z, information, shard), (), {})
            subjects_by_shard = partial(lax.all_gather, axis_name=SHARDS, tiled=True)
            return with_subjects(
                moved.z,
                lambda x: subjects_by_shard(x, axis=x.ndim - 2),
                lambda x: subjects_by_shard(x, axis=1)[:, np.argsort(all_rows.ravel())],
            ), moved.rng_key

        all_rows = np.argsort(shard_of_row, kind="stable").reshape(2, -1)
        both = jax.vmap(one, axis_name=SHARDS)(shards, all_rows, np.arange(4).reshape(2, 2))
        z, key = jax.tree.map(lambda x: x[0], both)
        return state._replace(z=z, rng_key=key)

    def measured(z, data):
        own, common = parts(z)
        return jax.vmap(lambda own, stage: statistics(own, data, priors, stage, common))(own, processes)

    def step(state, information):
        (key, data_key), (own, common) = random.split(state.rng_key), parts(state.z)
        logits = jax.vmap(lambda z: row_logits(z, data, common))(own).reshape(data.family.n_stages, -1)
        if data.gaps:
            level = jnp.sum(random.logistic(data_key, logits.shape[1:]) < logits, axis=0)
            outcomes = (level == np.c_[0:3]) | (level == np.c_[1:4]), level > np.c_[0:3]
        else:
            stops = random.bernoulli(data_key, jax.nn.sigmoid(logits))
            level = jnp.where(stops[0], 0, jnp.where(stops[1], 1, 2))
            outcomes = level >= np.c_[0:2], level == np.c_[0:2]
        seen, yes = (x.reshape(data.seen.shape) for x in outcomes)
        fresh = dataclasses.replace(data, seen=seen, yes=yes, level=level)
        state = state._replace(rng_key=key)
        state = (
            sample_in_shards(fresh, state, information)
            if shards
            else KERNELS[sampler](fresh).sample(state, (), {})
        )
        return state, measured(state.z, fresh)

    def lengthened(adaptation, position, information):
        for name in {"interweave_hyper", "carried_hmc"} & adaptation.keys():
            pull = np.random.default_rng(0).normal(size=position.deviations.shape)
            surrogate = partial_centring.Surrogate(
                information * jnp.ones(len(data.times)), information * pull
            )
            adaptation[name] = adaptation[name]._replace(surrogate=adaptation[name].surrogate and surrogate)
        # Long steps, like adapted ones: the error from a wrong term shrinks with the step.
        factors = {
            "joint_hmc": 6,
            "carried_hmc": 5,
            "subject_hmc": 10,
            "learned": 1,
            "rescale": 0.7,
            "gaps": 7,
        }
        return {
            name: walk._replace(step=factors.get(name, 3) * walk.step) for name, walk in adaptation.items()
        }

    def started(key, z, information, data=data):
        (own, common), kernel = parts(z), KERNELS[sampler](data)
        target, alone = (Target(x, data.seen[0], data.yes[0]) for x in (data, data.link))
        walks = jax.vmap(lambda x: lengthened(kernel._start_process(x, target), x, information))(own)
        of_link = common and lengthened(kernel._start_link(common, alone), common, information)
        return SweepState(jnp.int32(0), jnp.int32(0), z, walks, key, of_link)

    def chain(key, z, information, steps):
        def add(_, carry):
            state, values = step(carry[0], information)
            return state, jax.tree.map(jnp.add, carry[1], values)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: measured(z, data)))
        return lax.fori_loop(0, steps, add, (started(key, z, information), blank))[1]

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
            pytest.param(name, 60, 1, marks=in_ci(name, name not in COVERED))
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
        pytest.param(name, term, marks=in_ci(name, False) * (name not in QUICK))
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


def test_learned_curves_keep_the_joint_distribution_under_strong_evidence(x64, monkeypatch):
    """Three subjects' responses say too little of the scales and the events, too."""
    spec = extended("learned shared", n_subjects=3, stayers=False)
    data, priors = model_data(spec), {k: x.scipy() for k, x in spec.priors.items() if k != "effect"}
    target, omega = Target(data, data.seen[0], data.yes[0]), jnp.full(len(data.point), 20.0)
    terms = {"log_way_back": lambda count: 0.0, "log_scales": lambda x, _: -jnp.sum(x.scale_sd)}

    def step(position, key):
        data_key, move_key, error_key = random.split(key, 3)
        kappa = omega * row_logits(position, data) + jnp.sqrt(omega) * random.normal(data_key, omega.shape)
        weights, walks = Weights(omega, kappa), learned_curves.start_walks(data.learned)
        moved = learned_curves.draw_learned_curves(move_key, position, target, weights, walks, 0.0)[0]
        moved = augmentation.draw_errors(error_key, moved, target, weights)
        found = {name: x for name, x in statistics(moved, data, priors, 0).items() if "response" not in name}
        return moved, found | {"misfit": jnp.mean((kappa - omega * row_logits(moved, data)) ** 2 / omega) - 1}

    @jax.jit
    def chains(starts, dropped):
        for name, wrong, drop in zip(terms, terms.values(), dropped, strict=True):

            def either(*args, right=getattr(spreads, name), wrong=wrong, drop=drop):  # noqa: B008
                return jnp.where(drop, wrong(*args), right(*args))

            monkeypatch.setattr(spreads, name, either)
        return jax.vmap(partial(lax.scan, step))(starts, random.split(random.key(0), (CHAINS, 30)))[1]

    starts = jax.tree.map(lambda x: x[:, 0], start_at_prior(data, priors, 0))
    right, *wrong = (
        max(float(errors_from(x.mean(axis=1), 0).max()) for x in chains(starts, dropped).values())
        for dropped in np.eye(3, 2, -1, bool)
    )
    assert right < MOST_ERRORS < min(wrong)
