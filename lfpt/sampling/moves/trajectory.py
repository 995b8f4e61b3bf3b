"""Everything at once, by a Hamiltonian trajectory on the exact likelihood.

The mass of each coordinate is its mean squared force, learned in warm-up, plus a floor. So all that the data
pin swing equally fast, and the many that only the prior holds swing slowly and cost little energy.

The forces from the rows are in single precision. Any function of the position serves as a force, so with the
path and its energy in double precision the move is exact.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Key

from lfpt.models.lapack import cholesky
from lfpt.sampling.linalg import solve_lower
from lfpt.sampling.metropolis import averaging_rate
from lfpt.sampling.moves.chart import Chart, log_standard_normal
from lfpt.sampling.state import Position, Stage

STEPS = 48
TARGET_ACCEPTANCE = 0.75
# Each trajectory's step is multiplied by a number from this range, so that nothing always turns full circle.
JITTER = 0.6, 1.2
COARSE_FLOOR, FLOOR = 2.0, 20.0


class Point(NamedTuple):
    """The chart's coordinates, the deviations and the standardised errors. Or their forces or momenta."""

    shared: Float[Array, " coordinate"]
    deviations: Float[Array, "subject time"]
    errors: Float[Array, " row"]


class Dynamics(NamedTuple):
    """The step, the last chance of acceptance, and the mean products or squares of the forces."""

    step: Float[Array, ""]
    acceptance: Float[Array, ""]
    coarse: Float[Array, "coarse coarse"]
    fine: Float[Array, " fine"]
    deviations: Float[Array, " time"]

    @classmethod
    def start(cls, position: Position, stage: Stage) -> "Dynamics":
        """A short step, and the forces that a response for each subject and time would give."""
        chart, n = Chart(position, stage), stage.n_subjects
        coarse, fine = jnp.eye(chart.n_coarse), jnp.ones(len(chart.point) - chart.n_coarse)
        return cls(jnp.full((), 0.1, float), jnp.zeros(()), n * coarse, fine, jnp.ones(len(position.factor)))


def draw_trajectory(
    key: Key[Array, ""], position: Position, stage: Stage, dynamics: Dynamics, gain: Array
) -> tuple[Position, Dynamics]:
    """Follow one trajectory, accept or reject its end, and adapt."""
    chart, (step_key, accept_key, *momentum_keys) = Chart(position, stage), random.split(key, 5)
    start = Point(chart.point, position.deviations, position.eps / jnp.sqrt(position.hyper["noise"]))
    momentum_keys[1:] = map(stage.own_key, momentum_keys[1:])
    momentum = Point(*(random.normal(own, x.shape) for own, x in zip(momentum_keys, start, strict=True)))
    step, size = dynamics.step * random.uniform(step_key, (), float, *JITTER), chart.n_coarse

    # Momenta are whitened: the mass's inverse root turns them into velocities, and forces into kicks.
    inverse_root = solve_lower(cholesky(dynamics.coarse + COARSE_FLOOR * jnp.eye(size)), jnp.eye(size))
    fine, own = (lax.rsqrt(squares + FLOOR) for squares in (dynamics.fine, dynamics.deviations))

    def advanced(base: Point, by: Point, matrix: Array, time: Array) -> Point:
        shared = jnp.concatenate([by.shared[:size] @ matrix, by.shared[size:] * fine])
        rates = Point(shared, by.deviations * own, by.errors * FLOOR**-0.5)
        return jax.tree.map(lambda x, rate: x + time * rate, base, rates)

    def leap(carry: tuple[Point, Point], share: Array) -> tuple[tuple[Point, Point], Array]:
        point, momentum = carry
        pushed = force(chart, stage, point)
        momentum = advanced(momentum, pushed, inverse_root.T, step)
        return (advanced(point, momentum, inverse_root, share * step), momentum), pushed.shared

    first = advanced(start, momentum, inverse_root, step / 2), momentum
    (end, last_momentum), forces = lax.scan(leap, first, jnp.ones(STEPS).at[-1].set(0.5))
    before = log_joint(chart, stage, start, momentum)[0]
    after, proposal = log_joint(chart, stage, end, last_momentum)
    chance = jnp.where(jnp.isfinite(after), jnp.exp(jnp.minimum(after - before, 0.0)), 0.0)
    accepted = random.uniform(accept_key) < chance
    position = jax.tree.map(partial(jnp.where, accepted), proposal, position)

    rate, slope = averaging_rate(gain), stage.slope(stage.logits(position) + position.eps)
    on_deviations = stage.to_table(slope) @ position.factor - position.deviations
    # A rejected path may have flown off, so its forces say nothing of the posterior.
    forces, own_rate = jnp.where(accepted, forces, 0.0), rate * accepted
    return position, Dynamics(
        dynamics.step * jnp.exp(4 * rate * (chance - TARGET_ACCEPTANCE)),
        chance,
        dynamics.coarse + own_rate * (forces[:, :size].T @ forces[:, :size] / STEPS - dynamics.coarse),
        dynamics.fine + own_rate * (jnp.mean(forces[:, size:] ** 2, axis=0) - dynamics.fine),
        dynamics.deviations + rate * (stage.average(on_deviations**2) - dynamics.deviations),
    )


def force(chart: Chart, stage: Stage, point: Point) -> Point:
    """The gradient of the log posterior, to single precision."""

    def shared_parts(shared: Array) -> tuple[Array, ...]:
        log_prior, at = chart.at(shared)
        parts = at.factor, at.mu, jnp.sqrt(at.hyper["noise"]), stage.offsets(at)
        return log_prior, *map(jnp.float32, parts)

    (_, factor, mu, sd, offsets), pull_back = jax.vjp(shared_parts, point.shared)
    deviations, errors = jnp.float32(point.deviations), jnp.float32(point.errors)
    slope = stage.slope(stage.at_rows(deviations @ factor.T + mu) + offsets + sd * errors)
    table, on_offsets = stage.to_table(slope), slope if offsets.ndim else offsets
    on_prior = jnp.ones(()) / stage.problem.n_shards
    (shared,) = pull_back((on_prior, table.T @ deviations, table.sum(axis=0), slope @ errors, on_offsets))
    return Point(stage.total(shared), table @ factor - point.deviations, sd * slope - point.errors)


def log_joint(chart: Chart, stage: Stage, point: Point, momentum: Point) -> tuple[Array, Position]:
    """Minus the energy, and the position at this point."""
    log_prior, at = chart.at(point.shared)
    at = at._replace(deviations=point.deviations, eps=jnp.sqrt(at.hyper["noise"]) * point.errors)
    normals = stage.total(log_standard_normal((point[1:], momentum[1:]))) + log_standard_normal(momentum[:1])
    return log_prior + normals + stage.log_likelihood(stage.logits(at) + at.eps), at
