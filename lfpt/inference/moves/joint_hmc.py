"""Everything at once, by a Hamiltonian trajectory on the exact likelihood.

The mass of each coordinate is its mean squared force, learned in warm-up, plus a floor. So all that the data
pin swing equally fast, and the many that only the prior holds swing slowly and cost little energy.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import solve_lower
from lfpt.inference.metropolis import averaging_rate
from lfpt.inference.moves import hmc
from lfpt.inference.moves.noncentred import NonCentred, log_standard_normal
from lfpt.inference.state import Position, Target

STEPS = 48
COARSE_FLOOR, FLOOR = 2.0, 20.0


class Point(NamedTuple):
    """The shared coordinates, the deviations and the standardised errors. Or their forces or momenta."""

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

    @property
    def diverging(self) -> Array:
        """Whether the last trajectory of any process broke down."""
        return jnp.any(self.acceptance == 0)

    @classmethod
    def start(cls, position: Position, target: Target) -> "HMCState":
        """A short step, and the forces that a response for each subject and time would give."""
        coordinates, n = NonCentred(position, target), target.n_subjects
        coarse, fine = jnp.eye(coordinates.n_coarse), jnp.ones(len(coordinates.point) - coordinates.n_coarse)
        return cls(jnp.full((), 0.1, float), jnp.zeros(()), n * coarse, fine, jnp.ones(len(position.factor)))


def joint_hmc(
    key: Key[Array, ""], position: Position, target: Target, state: HMCState, gain: Array
) -> tuple[Position, HMCState]:
    """Follow one trajectory, accept or reject its end, and adapt."""
    coordinates, (step_key, accept_key, *momentum_keys) = NonCentred(position, target), random.split(key, 5)
    start = Point(coordinates.point, position.deviations, position.eps / jnp.sqrt(position.hyper["noise"]))
    momentum_keys[1:] = map(target.own_key, momentum_keys[1:])
    momentum = Point(*(random.normal(own, x.shape) for own, x in zip(momentum_keys, start, strict=True)))
    step, size = hmc.jittered(step_key, state.step), coordinates.n_coarse

    # Momenta are whitened: the mass's inverse root turns them into velocities, and forces into kicks.
    inverse_root = solve_lower(cholesky(state.coarse + COARSE_FLOOR * jnp.eye(size)), jnp.eye(size))
    fine, own = (lax.rsqrt(squares + FLOOR) for squares in (state.fine, state.deviations))

    def advanced(base: Point, by: Point, matrix: Array, time: Array) -> Point:
        shared = jnp.concatenate([by.shared[:size] @ matrix, by.shared[size:] * fine])
        rates = Point(shared, by.deviations * own, by.errors * FLOOR**-0.5)
        return jax.tree.map(lambda x, rate: x + time * rate, base, rates)

    def kick(point: Point, momentum: Point) -> tuple[Point, Array]:
        pushed = force(coordinates, target, point)
        return advanced(momentum, pushed, inverse_root.T, step), pushed.shared

    def drift(point: Point, momentum: Point, share: Array) -> Point:
        return advanced(point, momentum, inverse_root, share * step)

    end, forces = hmc.leapfrog(kick, drift, (start, momentum), STEPS)
    after, proposal = log_joint(coordinates, target, *end)
    chance = hmc.acceptance(log_joint(coordinates, target, start, momentum)[0], after)
    accepted = random.uniform(accept_key) < chance
    position = jax.tree.map(partial(jnp.where, accepted), proposal, position)

    rate, slope = averaging_rate(gain), target.slope(target.logits(position) + position.eps)
    on_deviations = target.to_table(slope) @ position.factor - position.deviations
    # A rejected path may have flown off, so its forces say nothing of the posterior.
    forces, own_rate = jnp.where(accepted, forces, 0.0), rate * accepted
    return position, HMCState(
        hmc.adapted(state.step, chance, gain),
        chance,
        state.coarse + own_rate * (forces[:, :size].T @ forces[:, :size] / STEPS - state.coarse),
        state.fine + own_rate * (jnp.mean(forces[:, size:] ** 2, axis=0) - state.fine),
        state.deviations + rate * (target.average(on_deviations**2) - state.deviations),
    )


def force(coordinates: NonCentred, target: Target, point: Point) -> Point:
    """The gradient of the log posterior, to single precision."""

    def shared_parts(shared: Array) -> tuple[Array, ...]:
        log_prior, at = coordinates.at(shared)
        parts = at.factor, at.mu, jnp.sqrt(at.hyper["noise"]), target.offsets(at)
        return log_prior, *map(jnp.float32, parts)

    (_, factor, mu, sd, offsets), pull_back = jax.vjp(shared_parts, point.shared)
    deviations, errors = jnp.float32(point.deviations), jnp.float32(point.errors)
    slope = target.slope(target.at_rows(deviations @ factor.T + mu) + offsets + sd * errors)
    table, on_offsets = target.to_table(slope), slope if offsets.ndim else offsets
    on_prior = jnp.ones(()) / target.data.n_shards
    (shared,) = pull_back((on_prior, table.T @ deviations, table.sum(axis=0), slope @ errors, on_offsets))
    return Point(target.total(shared), table @ factor - point.deviations, sd * slope - point.errors)


def log_joint(
    coordinates: NonCentred, target: Target, point: Point, momentum: Point
) -> tuple[Array, Position]:
    """Minus the energy, and the position at this point."""
    log_prior, at = coordinates.at(point.shared)
    at = at._replace(deviations=point.deviations, eps=jnp.sqrt(at.hyper["noise"]) * point.errors)
    normals = target.total(log_standard_normal((point[1:], momentum[1:]))) + log_standard_normal(momentum[:1])
    return log_prior + normals + target.log_likelihood(target.logits(at) + at.eps), at
