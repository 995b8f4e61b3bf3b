"""How much of what lasts in an item is its level, and how much a long curve.

The two trade, so the kernel's parameters move together with the variance that the level has given the other
items' levels. Given the weights, each subject's level and the broad shapes of their curve are integrated out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import random
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import solve_lower
from lfpt.inference import streams
from lfpt.inference.joint.levels import precision_of
from lfpt.inference.joint.state import JointPosition, in_turn, joined, target_of
from lfpt.inference.metropolis import ProposalState, metropolis
from lfpt.inference.moves.augmentation import Weights, gather_evidence
from lfpt.inference.moves.interweave_hyper import BY_LEEWAY, chi_centres, log_bartlett
from lfpt.inference.state import Evidence, Position, Target
from lfpt.models.covariances.inverse_wishart import covariance_factor
from lfpt.models.joint_data import JointData
from lfpt.models.model_data import ModelData

# The columns of F whose scores are integrated out. The others' are held.
BROAD = 15
TRIES = 8
MAPS = {"nu": BY_LEEWAY}


class Scores(NamedTuple):
    """Each subject's scores `x`, for which `root' x - centre` is standard normal."""

    root: Float[Array, "subject score score"]
    centre: Float[Array, "subject score"]


def draw_lasting(
    key: Key[Array, ""],
    position: JointPosition,
    data: JointData,
    weights: tuple[Weights, ...],
    walks: ProposalState,
    gain: Array,
) -> tuple[JointPosition, ProposalState]:
    """For each item in turn, with its levels' regression on the others' held. `walks` are by item."""

    def one(
        ties: tuple[Array, Array], j: Array, item: ModelData, own: Position, *rest: Any
    ) -> tuple[Any, Any]:
        (levels, covariance), (shared, weights, walk) = ties, rest
        target, row = target_of(item, levels[j], shared), precision_of(covariance)[j]
        variance, residuals = 1 / row[j], row @ levels / row[j]
        weight, pull = gather_evidence(weights, own, target)
        evidence = Evidence(weight, pull + weight * residuals[:, None])
        prior = len(row), jnp.sum((variance * row * position.scales) ** 2)
        own, (drawn, moved), walk = _draw_item(
            random.fold_in(key, j), own, target, evidence, variance, prior, walk, gain
        )
        return (levels.at[j].add(drawn - residuals), covariance.at[j, j].add(moved - variance)), (own, walk)

    start, shared = (position.levels, position.covariance), position.loadings @ position.factors
    (levels, covariance), found = in_turn(one, start, data, position.stacks, shared, weights, walks)
    stacks, moved = zip(*found, strict=True)
    return position._replace(stacks=stacks, levels=levels, covariance=covariance), joined(moved)


def log_variance_prior(log_variance: Array, n_items: int, squares: Array) -> Array:
    """The inverse Wishart's density in the logarithm of one item's variance given the others."""
    return -n_items * log_variance - squares * jnp.exp(-log_variance) / 2


def log_evidence(scores: Scores) -> Array:
    """What integrating the scores out leaves."""
    return jnp.sum(scores.centre**2) / 2 - jnp.log(jnp.diagonal(scores.root, axis1=1, axis2=2)).sum()


def _draw_item(
    key: Key[Array, ""],
    position: Position,
    target: Target,
    evidence: Evidence,
    variance: Array,
    prior: tuple[int, Array],
    walk: ProposalState,
    gain: Array,
) -> tuple[Position, tuple[Array, Array], ProposalState]:
    """The `evidence` is on the curve plus the level's residual. Gives those residuals and their variance."""
    (walk_key, score_key), n_times = random.split(key), len(position.factor)
    values = {name: position.hyper[name] for name in target.data.covariance_parameters}
    start, unravel = ravel_pytree((target.unconstrained(values, MAPS), jnp.log(variance)))
    held = position.bartlett - jnp.diag(chi_centres(position.hyper["nu"], n_times))

    def log_density(point: Array) -> tuple[Array, tuple[dict[str, Any], Array, Scores]]:
        free, log_variance = unravel(point)
        values, value = target.constrained(free, MAPS)
        hyper = position.hyper | values
        root, bartlett = cholesky(target.psi(hyper)), held + jnp.diag(chi_centres(hyper["nu"], n_times))
        factor = covariance_factor(root, bartlett)
        columns = jnp.column_stack([jnp.full(n_times, jnp.exp(log_variance / 2)), factor[:, :BROAD]])
        rest = hyper["mu0"] + position.deviations[:, BROAD:] @ factor[:, BROAD:].T
        gram = jnp.tensordot(evidence.weight, columns[:, :, None] * columns[:, None], 1)
        lower = cholesky(gram + jnp.eye(columns.shape[1]))
        scores = Scores(lower, solve_lower(lower, evidence.slope(rest) @ columns))
        value += log_bartlett(hyper["nu"], bartlett) + log_variance_prior(log_variance, *prior)
        value += jnp.sum(rest * (evidence.pull - evidence.weight * rest / 2)) + log_evidence(scores)
        moved = {"hyper": hyper, "root": root, "bartlett": bartlett, "factor": factor}
        return value, (moved, jnp.exp(log_variance), scores)

    (moved, variance, scores), walk = metropolis(walk_key, log_density, start, walk, gain, TRIES)
    drawn = solve_lower(scores.root, scores.centre + streams.normal(score_key, scores.centre.shape), True)
    position = position._replace(**moved, deviations=position.deviations.at[:, :BROAD].set(drawn[:, 1:]))
    return position, (jnp.sqrt(variance) * drawn[:, 0], variance), walk
