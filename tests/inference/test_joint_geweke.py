"""The test of `test_geweke.py` for the moves that tie items, without the items' own sweeps."""

import dataclasses
from contextlib import ExitStack
from functools import cache, partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy.special import betainc, ndtr
from scipy import stats

from lfpt.inference.joint import lasting, levels, trades, trajectory
from lfpt.inference.joint.state import JointPosition
from lfpt.inference.joint.sweep import Walks, move_ties
from lfpt.inference.streams import stream
from lfpt.models.joint_data import Prompts, joint_data
from lfpt.models.joint_specification import specify_items
from lfpt.runtime.snapshot import stacked
from tests.helpers import MOST_ERRORS, errors_from
from tests.inference.test_geweke import CHAINS, in_ci, in_clusters, process_at_prior, row_logits, statistics
from tests.items import PRIORS, diary, specified

MEMBERS, SUBJECTS, SCALE = ((0, 2), (1,)), 4, 2.5
# Four, and one for each of two effects.
DEGREES, ERROR_SD = 6, stats.logistic.std()
TERMS = {
    "prior of the levels": (levels, "level_pull", lambda precision, x: 0.0 * x),
    "prior of the followers": (levels, "follower_pull", lambda white: 0.0 * white),
    "degree of the half-normal": (levels, "scale_degrees", lambda size: size + 1.0),
    "prior of the traded levels": (trades, "given_up", lambda pull: 0.0 * pull),
    "prior of the levels in clusters": (trades, "cluster_pull", lambda pull: 0.0 * pull),
    "prior of the level's regression": (
        lasting,
        "log_variance_prior",
        lambda x, size, squares: -(size + 1) / 2 * x - squares * jnp.exp(-x) / 2,
    ),
    "determinant of the scores": (lasting, "log_evidence", lambda scores: jnp.sum(scores.centre**2) / 2),
    "Jacobian of the scales": (trajectory, "log_scales", lambda x: -jnp.sum((x / SCALE) ** 2) / 2),
    "prior of the loadings": (
        trajectory,
        "log_loadings",
        lambda x, degrees, right=trajectory.log_loadings: right(x, degrees - 3),
    ),
}
SMALLER = (lasting, "BROAD", 3), (lasting, "TRIES", 3), (trajectory, "STEPS", 6)
pytestmark = in_ci("joint", False)


def start_at_prior(items, priors, n_prompts, seed):
    generator = np.random.default_rng(seed)
    own = [
        jax.tree.map(lambda x: x[:, 0], process_at_prior(data, prior, generator, (CHAINS, 1)))
        for data, prior in zip(items, priors, strict=True)
    ]
    scales = np.abs(generator.normal(0, SCALE, (CHAINS, 3)))
    covariance = stats.invwishart.rvs(4, np.eye(3), CHAINS, generator) * scales[:, None] * scales[..., None]
    return JointPosition(
        tuple(jax.tree.map(lambda *x: np.stack(x, axis=1), *(own[j] for j in each)) for each in MEMBERS),
        np.linalg.cholesky(covariance) @ generator.normal(size=(CHAINS, 3, SUBJECTS)),
        covariance,
        scales,
        ERROR_SD
        * generator.normal(size=(CHAINS, 3, 2))
        / np.sqrt(generator.chisquare(DEGREES, (CHAINS, 3, 1))),
        generator.normal(size=(CHAINS, 2, n_prompts)),
    )


def each_item(z, items):
    """Its data and its position, in the sweep's order. `eps` stands for what the ties add to its rows."""
    places = [(stack, place) for stack, own in enumerate(MEMBERS) for place in range(len(own))]
    for j, (stack, place) in enumerate(places):
        data, own = items[MEMBERS[stack][place]], jax.tree.map(lambda x, at=place: x[at], z.stacks[stack])
        added = z.levels[j, data.subject] + (z.loadings[j] @ z.factors)[data.by_row["prompt"]]
        yield data, own._replace(eps=added)


def of_ties(z):
    """Parts of a position, each with a mean of 0 and a variance of 1 a priori."""
    sd, root = jnp.sqrt(jnp.diag(z.covariance)), jnp.linalg.cholesky(z.covariance)
    shares = z.loadings**2 / (z.loadings**2 + ERROR_SD**2)
    even = {
        "scales": 2 * ndtr(z.scales / SCALE) - 1,
        "variances": jnp.exp(-((z.scales / sd) ** 2) / 2),
        "correlations": (1 + (z.covariance / jnp.outer(sd, sd))[np.triu_indices(3, 1)]) / 2,
        "loadings": (1 + jnp.sign(z.loadings) * betainc(0.5, DEGREES / 2, shares)) / 2,
    }
    found = {name: (x - 0.5) * 12**0.5 for name, x in even.items()}
    return found | {"levels": jnp.linalg.solve(root, z.levels)}


def measured(z, items, priors):
    standard = of_ties(z)
    found = standard | {f"{name} squared": x**2 - 1 for name, x in standard.items()}
    found |= {f"all {name} squared": jnp.mean(x**2) - 1 for name, x in standard.items()}
    found |= {"factors": z.factors.mean(axis=1), "factors squared": jnp.mean(z.factors**2) - 1}
    for j, (data, own) in enumerate(each_item(z, items)):
        prior, level = priors[np.concatenate(MEMBERS)[j]], jnp.tanh(z.levels[j] / z.scales[j])
        surprise = (data.level > np.c_[: data.family.n_stages]).ravel() - jax.nn.sigmoid(
            row_logits(own, data)
        )
        shared = (z.loadings[j] @ z.factors)[data.by_row["prompt"]]
        others = jnp.hstack([own.hyper["mu0"] - 0.3, own.coefficients[:2], own.slopes["slope_pivot"]])
        more = {
            "response with level": surprise @ level[data.subject],
            "response with factors": surprise @ jnp.tanh(shared),
            "levels with the population": jnp.outer(level, others),
            "levels with deviations": level @ own.deviations[:, :2],
            "levels with slopes": level @ own.slopes["slope_white"] * own.slopes["slope_pivot"],
            "levels with clusters": level @ own.clusters["cluster_white"][2 + data.clusters.leaf, 0],
            "scale with sigma2": standard["scales"][j] * own.hyper["sigma2"],
        }
        found |= {f"item {j}: {k}": x for k, x in (statistics(own, data, prior, 0) | more).items()}
    return found


@cache
def experiment():
    """A function of the dropped term and the effort, which gives each statistic's distance from zero."""
    panels = specified(diary(SUBJECTS), covariates="age", slopes="dose").panels
    spec = specify_items({str(j): in_clusters(panel) for j, panel in enumerate(panels)}, PRIORS)
    data = joint_data(spec)
    priors = [{k: x.scipy() for k, x in each.priors.items() if k != "effect"} for each in spec.items.values()]
    subject = spec.pooled.panel.subject

    def with_responses(key, z):
        """The items with new responses, and those as a sweep takes them, with no row left out."""
        fresh, rows = [], []
        for j, (item, own) in enumerate(each_item(z, data.items)):
            logits = row_logits(own, item).reshape(item.family.n_stages, -1)
            level = jnp.sum(random.logistic(random.fold_in(key, j), logits.shape[1:]) < logits, axis=0)
            seen, yes = (x.reshape(1, -1) for x in item.family.outcomes(level))
            fresh.append(dataclasses.replace(item, seen=seen, yes=yes, level=level))
            stage, size = level + np.c_[-1:1], len(level)
            found = jnp.where((stage >= 0) & (stage < len(logits)), stage * size + np.arange(size), -1)
            rows.append(jnp.full((2, data.n_prompts), -1).at[:, item.by_row["prompt"][:size]].set(found))
        items = [fresh[place] for place in np.argsort(np.concatenate(MEMBERS))]
        stacks = tuple(jax.tree.map(lambda *x: jnp.stack(x), *(items[j] for j in each)) for each in MEMBERS)
        return items, dataclasses.replace(
            data, items=stacks, prompts=Prompts(subject, jnp.stack(rows)), members=MEMBERS
        )

    def step(key, z):
        items, fresh = with_responses(random.fold_in(key, 0), z)
        # Long steps, like adapted ones: the error from a wrong term shrinks with the step.
        walks = Walks.start(fresh)
        walks = Walks(*(walk._replace(step=by * walk.step) for walk, by in zip(walks, (3, 8), strict=True)))
        z = move_ties(random.fold_in(key, 1), z, fresh, walks, 0.0)[0]
        return z, measured(z, items, priors)

    def chain(key, z, steps):
        def add(place, carry):
            z, values = step(random.fold_in(stream(key), place), carry[0])
            return z, jax.tree.map(jnp.add, carry[1], values)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: measured(z, data.items, priors)))
        return lax.fori_loop(0, steps, add, (z, blank))[1]

    @jax.jit
    def chains(keys, positions, steps, dropped):
        with ExitStack() as patches:
            for place, (module, name, wrong) in enumerate(TERMS.values()):

                def either(*args, right=getattr(module, name), wrong=wrong, place=place):  # noqa: B008
                    return jax.tree.map(partial(jnp.where, dropped[place]), wrong(*args), right(*args))

                patches.enter_context(patch.object(module, name, either))
            for module, name, value in SMALLER:
                patches.enter_context(patch.object(module, name, value))
            return jax.vmap(chain, (0, 0, None))(keys, positions, steps)

    def run(drop, steps, batches=1):
        dropped = np.array([name == drop for name in TERMS])
        sums = stacked(
            [
                chains(
                    random.split(random.key(b), CHAINS),
                    start_at_prior(data.items, priors, data.n_prompts, b),
                    steps,
                    dropped,
                )
                for b in range(batches)
            ]
        )
        return {name: float(errors_from(np.concatenate(x), 0).max()) for name, x in sums.items()}

    return run


@pytest.mark.geweke
def test_the_ties_leave_the_joint_distribution_alone(x64):
    distances = experiment()(None, 40, 2)
    print(f"the farthest statistic is {max(distances.values()):.1f} standard errors out")
    assert {name: x for name, x in distances.items() if not x < MOST_ERRORS} == {}


@pytest.mark.parametrize("term", TERMS)
def test_they_fail_with_a_term_dropped(x64, term):
    farthest = np.nanmax(list(experiment()(term, 15).values()))  # A wrong chain may blow up.
    print(f"without the {term}: {farthest:.1f} standard errors out")
    assert farthest > MOST_ERRORS
