"""Everything at once, by a Hamiltonian trajectory on the exact likelihood.

The mass of each coordinate is its mean squared force, learned in warm-up, plus a floor. So all that the data
pin swing equally fast, and the many that only the prior holds swing slowly and cost little energy.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import solve_lower
from lfpt.inference import streams
from lfpt.inference.metropolis import averaging_rate
from lfpt.inference.moves import hmc
from lfpt.inference.moves.noncentred import NonCentred, log_standard_normal
from lfpt.inference.moves.single_rows import SingleRows
from lfpt.inference.state import Position, Target

STEPS = 48
COARSE_FLOOR, FLOOR = 2.0, 20.0


class Point(NamedTuple):
    """The shared coordinates, the deviations and the standardised errors. Or their forces or momenta.

    Along a trajectory the last two are arranged as `SingleRows` takes them.
    """

    shared: Float[Array, " coordinate"]
    deviations: Float[Array, "subject time"]
    errors: Float[Array, " row"]


class HMCState(NamedTuple):
    """The step, the last chance of acceptance, and the mean products or squares of the forces."""

    step: Float[Array, ""]
    acceptance: Float[Array, ""]
    coarse: Float[Array, "coarse coarse"]
    fine: Float[Array, " fine"]
    deviations: Float[Array, " time"]
    # The likelihood's mean curvature in any learned functions.
    information: Float[Array, "function time"] | None = None

    @property
    def diverging(self) -> Array:
        """Whether the last trajectory of any process broke down."""
        return jnp.any(self.acceptance == 0)

    @classmethod
    def start(cls, position: Position, target: Target) -> "HMCState":
        """A short step, and the forces that a response for each subject and time would give."""
        information = _information(target, jnp.full(len(target.data.point), 0.25))
        coordinates, n = NonCentred(position, target, information), target.n_subjects
        coarse, fine = jnp.eye(coordinates.n_coarse), jnp.ones(len(coordinates.point) - coordinates.n_coarse)
        step, own = jnp.full((), 0.1, float), jnp.ones(len(position.factor))
        return cls(step, jnp.zeros(()), n * coarse, fine, own, information)


class Flow:
    """One process's coordinates and mass, with a start for a trajectory.

    Momenta are whitened: the mass's inverse root turns them into velocities, and forces into kicks.
    """

    def __init__(self, keys: list[Array], position: Position, target: Target, state: HMCState) -> None:
        self.coordinates, self._state = NonCentred(position, target, state.information), state
        has_errors, size = target.data.has_errors, self.coordinates.n_coarse
        errors = position.eps / jnp.sqrt(position.hyper["noise"]) if has_errors else jnp.zeros(0)
        self.start = Point(self.coordinates.point, position.deviations, errors)
        keys = [keys[0], *map(target.own_key, keys[1:])]
        self.momentum = Point(*map(streams.normal, keys, map(jnp.shape, self.start)))
        self._rows, self._target = SingleRows(position, target), target
        self._inverse_root = solve_lower(cholesky(state.coarse + COARSE_FLOOR * jnp.eye(size)), jnp.eye(size))
        self._fine, self._own = (lax.rsqrt(squares + FLOOR) for squares in (state.fine, state.deviations))

    def arranged(self, point: Point) -> Point:
        """For the trajectory's steps."""
        return Point(point.shared, jnp.float32(point.deviations.T), self._rows.arranged(point.errors))

    def restored(self, point: Point) -> Point:
        """The way back."""
        return Point(point.shared, jnp.float64(point.deviations.T), self._rows.restored(point.errors))

    def force(self, point: Point, link: Float[Array, "time subject"] | None = None) -> tuple[Point, Any]:
        """The gradient of the log posterior at an arranged point; and that in the curves of any link."""

        def parts(point: Point, link: Any) -> tuple[Array, Array]:
            log_prior, at = self.coordinates.at(point.shared)
            curves = jnp.float32(at.factor) @ point.deviations
            curves = curves if link is None else curves + jnp.float32(at.hyper["loading"]) * link
            return log_prior, self._rows.logits(at, curves, point.errors)

        (_, logits), pull_back = jax.vjp(parts, point, link)
        pushed, on_link = pull_back((jnp.ones(()) / self._target.data.n_shards, self._rows.slope(logits)))
        return self.with_priors(point, pushed), on_link

    def with_priors(self, point: Point, pushed: Point) -> Point:
        """The whole force, from one shard's that lacks the priors of the deviations and the errors."""
        shared = self._target.total(pushed.shared)
        return Point(shared, pushed.deviations - point.deviations, pushed.errors - point.errors)

    def kicked(self, momentum: Point, force: Point, time: Array) -> Point:
        """The momentum after the force has acted for so long."""
        return self._advanced(momentum, force, self._inverse_root.T, time)

    def drifted(self, point: Point, momentum: Point, time: Array) -> Point:
        """The point after it has moved for so long."""
        return self._advanced(point, momentum, self._inverse_root, time)

    def adapted(
        self, position: Position, target: Target, forces: Array, chance: Array, accepted: Array, gain: Array
    ) -> HMCState:
        """The state for the next trajectory, given this one's forces on the shared coordinates."""
        state, size, rate = self._state, self.coordinates.n_coarse, averaging_rate(gain)
        logits = target.logits(position) + position.eps
        on_deviations = target.to_table(target.slope(logits)) @ position.factor - position.deviations
        # A rejected path may have flown off, so its forces say nothing of the posterior.
        forces, own_rate = jnp.where(accepted, forces, 0.0), rate * accepted
        information = _information(target, target.curvature(logits))
        return HMCState(
            hmc.adapted(state.step, chance, gain),
            chance,
            state.coarse + own_rate * (forces[:, :size].T @ forces[:, :size] / STEPS - state.coarse),
            state.fine + own_rate * (jnp.mean(forces[:, size:] ** 2, axis=0) - state.fine),
            state.deviations + rate * (target.average(on_deviations**2) - state.deviations),
            jax.tree.map(lambda old, new: old + rate * (new - old), state.information, information),
        )

    def _advanced(self, base: Point, by: Point, matrix: Array, time: Array) -> Point:
        size = self.coordinates.n_coarse
        shared = jnp.concatenate([by.shared[:size] @ matrix, by.shared[size:] * self._fine])
        own, of_errors = jnp.float32(time * self._own[:, None]), jnp.float32(time * FLOOR**-0.5)
        return jax.tree.map(jnp.add, base, Point(time * shared, own * by.deviations, of_errors * by.errors))


def joint_hmc(
    key: Key[Array, ""], position: Position, target: Target, state: HMCState, gain: Array
) -> tuple[Position, HMCState]:
    """Follow one trajectory, accept or reject its end, and adapt."""
    step_key, accept_key, *momentum_keys = random.split(key, 5)
    flow, step = Flow(momentum_keys, position, target, state), hmc.jittered(step_key, state.step)

    def kick(point: Point, momentum: Point) -> tuple[Point, Array]:
        pushed = flow.force(point)[0]
        return flow.kicked(momentum, pushed, step), pushed.shared

    start = flow.start, flow.momentum
    arranged = [*map(flow.arranged, start)]
    end, forces = hmc.leapfrog(kick, lambda x, p, share: flow.drifted(x, p, share * step), arranged, STEPS)
    after, proposal = log_joint(flow.coordinates, target, *map(flow.restored, end))
    chance = hmc.acceptance(log_joint(flow.coordinates, target, *start)[0], after)
    accepted = random.uniform(accept_key) < chance
    position = jax.tree.map(partial(jnp.where, accepted), proposal, position)
    return position, flow.adapted(position, target, forces, chance, accepted, gain)


def log_joint(
    coordinates: NonCentred, target: Target, point: Point, momentum: Point
) -> tuple[Array, Position]:
    """Minus the energy, and the position at this point."""
    value, at = log_prior_and_momentum(coordinates, target, point, momentum)
    at = at._replace(eps=jnp.sqrt(at.hyper["noise"]) * point.errors) if target.data.has_errors else at
    return value + target.log_likelihood(target.logits(at) + at.eps), at


def log_prior_and_momentum(
    coordinates: NonCentred, target: Target, point: Point, momentum: Point
) -> tuple[Array, Position]:
    """The same without the likelihood and `eps`."""
    log_prior, at = coordinates.at(point.shared)
    normals = target.total(log_standard_normal((point[1:], momentum[1:]))) + log_standard_normal(momentum[:1])
    return log_prior + normals, at._replace(deviations=point.deviations)


def _information(target: Target, curvature: Float[Array, " row"]) -> Float[Array, "function time"] | None:
    learned = target.data.learned
    return learned and target.by_time(curvature[:, None] * target.effects.x[:, learned.column] ** 2).T
