"""The factors, the loadings and the size of each item's logits, by a trajectory on the exact likelihood.

The responses tell an item's logits only in units of its error, which grows with its loadings. So the length
of those lies on a ridge with the scale of all else that the item has, and they must move together.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import nn, random
from jaxtyping import Array, Float, Key

from lfpt._util.linalg import sum_of_logs
from lfpt.inference import streams
from lfpt.inference.joint.state import JointPosition, joined, over_items, target_of
from lfpt.inference.metropolis import averaging_rate
from lfpt.inference.moves import hmc
from lfpt.inference.moves.expand_logits import stretched
from lfpt.inference.moves.gaps import GapDensity
from lfpt.inference.moves.noncentred import log_standard_normal
from lfpt.inference.state import Position
from lfpt.models.item import LEVEL_SCALE, LOGISTIC_VARIANCE
from lfpt.models.joint_data import JointData, Prompts
from lfpt.models.joint_prior import loading_degrees
from lfpt.models.model_data import ModelData

STEPS = 64
FLOOR = 2.0


class Point(NamedTuple):
    """The coordinates. Or their forces, momenta or masses."""

    # The shift of the item's average logit, the logarithm of the stretch about that, and that of its levels'
    # further stretch.
    sizes: Float[Array, "3 item"]
    loadings: Float[Array, "item factor"]
    factors: Float[Array, "factor prompt"]


class TrajectoryState(NamedTuple):
    """The step, the last chance of acceptance, and mean squared forces, which no rotation changes."""

    step: Float[Array, ""]
    acceptance: Float[Array, ""]
    squares: Point

    @classmethod
    def start(cls, data: JointData) -> "TrajectoryState":
        """A short step, and about the forces that the answers would give."""
        answers = 0.3 * (cast(Prompts, data.prompts).rows >= 0).any(axis=1).sum(axis=1)
        squares = Point(jnp.tile(answers, (3, 1)), answers[:, None], jnp.ones(()))
        return cls(jnp.full((), 0.05, float), jnp.zeros(()), squares)


class Orbit:
    """The positions that a point can reach, with the answers as a table of items by prompts."""

    def __init__(self, position: JointPosition, data: JointData) -> None:
        self._position, self._data, prompts = position, data, cast(Prompts, data.prompts)
        found = over_items(_own_logits, data, position.stacks, prompts.rows, is_light=True)
        tables, self._counts = zip(*found, strict=True)
        self._average, self._centred = joined(tables)
        effects: list[Any] = [each.effects for each in data.items]
        self._degrees = jnp.concatenate([*map(jax.vmap(loading_degrees), effects)])
        self._levels = position.levels[:, prompts.subject]
        self._sign = (prompts.rows >= 0) * jnp.array([[1.0], [-1.0]])
        self.start = Point(jnp.zeros((3, len(position.levels))), position.loadings, position.factors)

    def at(self, point: Point) -> tuple[Float[Array, ""], JointPosition]:
        """The log prior density but for the factors', and the position."""
        old, (shift, log_stretch, further) = self._position, point.sizes
        shift = shift - jnp.expm1(log_stretch) * self._average
        found = over_items(
            _stretched, self._data, old.stacks, log_stretch, shift, self._counts, is_light=True
        )
        (stacks, values), factor = zip(*found, strict=True), jnp.exp(log_stretch + further)
        moved = JointPosition(
            stacks,
            factor[:, None] * old.levels,
            jnp.outer(factor, factor) * old.covariance,
            factor * old.scales,
            point.loadings,
            point.factors,
        )
        # It is the average that is shifted, and not mu0 that is stretched.
        value = jnp.sum(joined(values) - log_stretch) + log_scales(moved.scales)
        return value + log_loadings(point.loadings, self._degrees), moved

    def force(self, point: Point) -> Point:
        """The gradient of the log posterior, to single precision."""
        margins, pull_back = jax.vjp(self._margins, jax.tree.map(jnp.float32, point))
        (of_answers,) = pull_back(nn.sigmoid(-margins))
        of_prior = jax.grad(lambda x: self.at(x)[0])(point)._replace(factors=-point.factors)
        return jax.tree.map(jnp.add, of_answers, of_prior)

    def log_joint(self, point: Point, momentum: Point) -> tuple[Float[Array, ""], JointPosition]:
        """Minus the energy, and the position."""
        (value, position), margins = self.at(point), self._margins(point).ravel()
        value += jnp.minimum(margins, 0).sum() - sum_of_logs(1 + jnp.exp(-jnp.abs(margins)))
        return value + log_standard_normal((point.factors, momentum)), position

    def _margins(self, point: Point) -> Float[Array, "item 2 prompt"]:
        """The logits of what was answered, in the point's precision. Where nothing was they are zero."""
        fixed = self._average[:, None], self._centred, self._levels, self._sign
        average, centred, levels, sign = (x.astype(point.sizes.dtype) for x in fixed)
        shift, log_stretch, further = point.sizes[..., None]
        common = average + shift + jnp.exp(log_stretch + further) * levels + point.loadings @ point.factors
        return sign * (common[:, None] + jnp.exp(log_stretch)[..., None] * centred)


def follow_trajectory(
    key: Key[Array, ""], position: JointPosition, data: JointData, state: TrajectoryState, gain: Array
) -> tuple[JointPosition, TrajectoryState]:
    """Accept or reject its end, and adapt. Momenta are whitened."""
    (step_key, accept_key, *keys), orbit = random.split(key, 5), Orbit(position, data)
    step, momentum = (
        hmc.jittered(step_key, state.step),
        map(streams.normal, keys, map(jnp.shape, orbit.start)),
    )
    start, squares = (orbit.start, Point(*momentum)), state.squares
    rates = Point((squares.sizes + FLOOR) ** -0.5, (squares.loadings + FLOOR) ** -0.5, squares.factors**-0.5)

    def advanced(base: Point, by: Point, share: Any = 1.0) -> Point:
        return jax.tree.map(lambda x, rate, speed: x + share * step * rate * speed, base, rates, by)

    def kick(point: Point, momentum: Point) -> tuple[Point, tuple[Array, Array]]:
        force = orbit.force(point)
        return advanced(momentum, force), (force.sizes**2, jnp.mean(force.loadings**2, 1, keepdims=True))

    end, forces = hmc.leapfrog(kick, advanced, start, STEPS)
    after, proposal = orbit.log_joint(*end)
    chance = hmc.acceptance(orbit.log_joint(*start)[0], after)
    accepted = random.uniform(accept_key) < chance
    position = jax.tree.map(partial(jnp.where, accepted), proposal, position)
    # A rejected path may have flown off, so its forces say nothing of the posterior.
    of_sizes, of_loadings = (x.mean(axis=0) for x in forces)
    seen = Point(of_sizes, of_loadings, jnp.mean(orbit.force(end[0]).factors ** 2))
    squares = jax.tree.map(
        lambda old, new: jnp.where(accepted, old + averaging_rate(gain) * (new - old), old), squares, seen
    )
    return position, TrajectoryState(hmc.adapted(state.step, chance, gain), chance, squares)


def log_scales(scales: Float[Array, " item"]) -> Float[Array, ""]:
    """The log prior density of their logarithms. The covariance and the levels follow at no cost."""
    return jnp.sum(jnp.log(scales) - (scales / LEVEL_SCALE) ** 2 / 2)


def log_loadings(loadings: Float[Array, "item factor"], degrees: Float[Array, " item"]) -> Float[Array, ""]:
    """Their log prior density."""
    return -(degrees + loadings.shape[1]) @ jnp.log1p(jnp.sum(loadings**2, axis=1) / LOGISTIC_VARIANCE) / 2


def _own_logits(data: ModelData, position: Position, rows: Array) -> tuple[tuple[Array, Array], Any]:
    """An item's average logit, its logits about that by prompt, and its responses in any gaps."""
    target = target_of(data)
    logits = target.logits(position)
    average = (jnp.sum(logits, where=target.seen) + position.hyper["mu0"]) / (target.seen.sum() + 1)
    return (average, logits[rows] - average), data.gaps and GapDensity(target).counts


def _stretched(
    data: ModelData, position: Position, log_stretch: Array, shift: Array, counts: Any
) -> tuple[Position, Array]:
    target = target_of(data)
    return stretched(position, target, log_stretch, shift, data.gaps and GapDensity(target, counts))
