"""The subjects' slopes, and their spreads, correlations and pivots.

Given the weights, a subject's slopes are a small regression. Their curve can take up part of a change in
those, so it is integrated out along the slopes' shapes. What the subjects share is drawn with both out,
and with the whole variance of their levels held: the responses pin that, and not the pivot's part of it.
"""

from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
from jax import random
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Key
from numpyro.distributions import biject_to

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import draw_gaussian, small_log_integrals, solve_lower, whiten_rows
from lfpt.inference import streams
from lfpt.inference.metropolis import ProposalState, metropolis
from lfpt.inference.moves.augmentation import Weights
from lfpt.inference.moves.lasting import Lasting
from lfpt.inference.state import Position, Target
from lfpt.models.slopes import Lines

TRIES_PER_COORDINATE = 5


def starting_slopes(key: Key[Array, ""], lines: Lines, n_subjects: int) -> dict[str, Array]:
    """Spreads and pivots that are far apart from chain to chain."""
    size = len(lines.to_units)
    spread, pivot = random.uniform(key, (2, size))
    sites = {"slope_spread": (0.1 + spread) / lines.rate, "slope_pivot": 2 * pivot - 1}
    sites |= {"slope_root": jnp.eye(size)} if size > 1 else {}
    return sites | {"slope_white": jnp.zeros((n_subjects, size))}


def start_walk(sites: dict[str, Array]) -> ProposalState:
    """For the spreads, the pivots and the correlations."""
    size = len(sites["slope_spread"])
    return ProposalState.start(2 * size + size * (size - 1) // 2)


def draw_slopes(
    key: Key[Array, ""],
    position: Position,
    target: Target,
    weights: Weights,
    walk: ProposalState,
    gain: Array,
) -> tuple[Position, ProposalState]:
    """The weights are those of the rows' logits with `eps`, which is held."""
    data, lines, (walk_key, normal_key) = target.data, _lines(target), random.split(key)
    size, sloped, lasting = lines.shapes.shape[1], data.by_row["sloped"], Lasting(position, target)
    # A subject's own part is white scores on some curves, and then their white slopes.
    directions = solve_lower(position.factor, lines.shapes)
    directions = whiten_rows(cholesky(directions.T @ directions), directions)
    curves, old = position.factor @ directions, lines.loading(position.slopes)
    scores = position.deviations @ directions
    rest = (position.deviations + position.mean - scores @ directions.T) @ (lasting.weights @ position.factor)

    x = jnp.column_stack([curves[data.point], jnp.ones(len(sloped)), sloped])
    slope = weights.kappa - weights.omega * (target.logits(position) + position.eps)
    gram = target.by_subject((weights.omega[:, None] * x)[:, :, None] * x[:, None], order=2)
    linear = target.by_subject(slope[:, None] * x)
    linear += jnp.matvec(gram, jnp.hstack([scores, position.slopes["slope_white"] @ old.T]))

    def white_terms(sites: dict[str, Array]) -> tuple[Array, Array, Array, Array]:
        """The own part's precision and linear term, the likelihood where it is zero, and the stretch."""
        loading = lines.loading(sites)
        stretch = lasting.stretch(old[0] @ old[0] - loading[0] @ loading[0])
        to_x = (
            block_diag(jnp.eye(size), loading).at[size, :size].set((stretch - 1) * lasting.weights @ curves)
        )
        level = (stretch - 1) * rest
        at_zero = level @ (linear[:, size] - level * gram[:, size, size] / 2)
        precision = jnp.eye(to_x.shape[1]) + jnp.tensordot(gram @ to_x, to_x, (1, 0))
        return precision, (linear - level[:, None] * gram[:, size]) @ to_x, at_zero, stretch

    maps = {name: biject_to(prior.support) for name, prior in lines.priors.items()}
    start, unravel = ravel_pytree({name: each.inv(position.slopes[name]) for name, each in maps.items()})

    def log_density(point: Array) -> tuple[Array, dict[str, Array]]:
        sites = {name: maps[name](free) for name, free in unravel(point).items()}
        precision, pull, at_zero, stretch = white_terms(sites)
        value = target.total(log_evidence(precision, pull) + at_zero) + lasting.log_prior(stretch)
        for name, free in unravel(point).items():
            value += lines.priors[name].log_prob(sites[name])
            value += maps[name].log_abs_det_jacobian(free, sites[name]).sum()
        return value, sites

    sites, walk = metropolis(walk_key, log_density, start, walk, gain, TRIES_PER_COORDINATE * len(start))
    precision, pull, _, stretch = white_terms(sites)
    own = draw_gaussian(streams.normal(target.own_key(normal_key), pull.shape), precision, pull)
    deviations = position.deviations + (own[:, :size] - scores) @ directions.T
    moved = position._replace(slopes=sites | {"slope_white": own[:, size:]}, deviations=deviations)
    return lasting.stretched(moved, stretch), walk


def log_evidence(precision: Float[Array, "subject d d"], linear: Float[Array, "subject d"]) -> Array:
    """What integrating the subjects' own parts out leaves."""
    return small_log_integrals(precision, linear).sum()


def trade_with_effects(
    key: Key[Array, ""],
    position: Position,
    sites: Any,
    target: Target,
    loading: Any = 1.0,
    over_stages: Callable[[Any], Any] = lambda x: x,
) -> tuple[Position, Any]:
    """Draw the mean effects and `mu0` with each subject's whole slopes held. `sites` are the slopes'.

    Only the priors care, so the mean effect takes on the uncertainty of the slopes' spread in one step.
    """
    lines, prior = _lines(target), target.data.prior("mu0")
    size, root = len(lines.to_columns), loading * lines.loading(sites)
    # What mu0 and the constant effects gain for each unit that every subject's white slopes give up.
    gained = jnp.vstack([root[0], lines.to_columns @ root[1:]])
    sd = jnp.append(prior.scale, target.effects.fixed_sd[:size])
    white = jnp.append(position.hyper["mu0"] - prior.loc, position.coefficients[:size]) / sd
    across = gained / sd[:, None]
    gram, linear = over_stages((across.T @ across, white @ across))
    linear = target.total(slope_pull(sites["slope_white"])) - linear
    change = draw_gaussian(
        streams.normal(key, linear.shape), gram + target.n_subjects * jnp.eye(len(gram)), linear
    )
    moved = position._replace(coefficients=position.coefficients.at[:size].add(gained[1:] @ change))
    moved = moved.with_hyper(mu0=position.hyper["mu0"] + gained[0] @ change)
    return moved, sites | {"slope_white": sites["slope_white"] - change}


def slope_pull(white: Float[Array, "subject slope"]) -> Array:
    """The slope of their log prior in the trade."""
    return white.sum(axis=0)


def _lines(target: Target) -> Lines:
    return cast(Lines, target.data.slopes)
