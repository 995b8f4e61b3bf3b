"""The kernel's parameters and all of `Sigma`, by a Hamiltonian trajectory that carries the curves along.

Given the curves, `Sigma` is pinned the more tightly the more subjects there are, and it pins the kernel's
parameters in turn. Here neither holds the other. `mu0` moves with them, and linked stages,
their loadings and their link move as one.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import solve_lower
from lfpt.inference import streams
from lfpt.inference.linking import Linked, given_link, link_alone, over_stages
from lfpt.inference.metropolis import averaging_rate
from lfpt.inference.moves import hmc, noncentred
from lfpt.inference.moves.carried_curves import CarriedCurves, subjects_curves
from lfpt.inference.moves.interweave_hyper import chi_centres, log_bartlett
from lfpt.inference.moves.noncentred import log_standard_normal
from lfpt.inference.moves.partial_centring import Surrogate
from lfpt.inference.state import Position, Target
from lfpt.inference.tails import with_short_tails
from lfpt.models.covariances.inverse_wishart import covariance_factor

STEPS = 14
# Each coordinate's mass is its mean squared force, and this much more.
FLOOR = 1.0


class Point(NamedTuple):
    """The parameters with the coarse rows of `B`, and its other rows. Or their forces or momenta."""

    coarse: Float[Array, " coarse"]
    fine: Float[Array, "time time"]


class CarriedState(NamedTuple):
    """The step, the last chance of acceptance, the forces' mean products or squares, and the surrogate."""

    step: Float[Array, ""]
    acceptance: Float[Array, ""]
    coarse: Float[Array, "coarse coarse"]
    fine: Float[Array, "time time"]
    # A link has none: it takes those of its stages.
    surrogate: Any

    @classmethod
    def start(cls, position: Position, target: Target) -> "CarriedState":
        """A short step, parameters that each subject says something of, and no surrogate yet."""
        coordinates = Coordinates(position, target)
        is_parameter = np.arange(len(coordinates.start.coarse)) < coordinates.n_parameters
        coarse = jnp.diag(jnp.where(is_parameter, target.n_subjects, jnp.ones(())))
        blank = None if target.data.is_link else Surrogate.blank(position)
        return cls(jnp.full((), 0.1, float), jnp.zeros(()), coarse, jnp.ones_like(position.factor), blank)

    def adapted(self, forces: Point, chance: Array, accepted: Array, gain: Array) -> "CarriedState":
        """Given the forces at each step. Those of a rejected path, which may have flown off, are left out."""
        coarse, fine = (jnp.where(accepted, x, 0.0) for x in forces)
        rate = averaging_rate(gain) * accepted
        return self._replace(
            step=hmc.adapted(self.step, chance, gain),
            acceptance=chance,
            coarse=self.coarse + rate * (coarse.T @ coarse / STEPS - self.coarse),
            fine=self.fine + rate * (jnp.mean(fine**2, axis=0) - self.fine),
        )


class Coordinates:
    """One process's parameters on the real line, and `B` less its prior's centre."""

    def __init__(self, position: Position, target: Target) -> None:
        self._position, self._target, n_times = position, target, len(position.factor)
        names = {*target.data.covariance_parameters, "mu0", "loading"} & target.data.priors.keys()
        values, self._maps = {x: position.hyper[x] for x in names}, with_short_tails(target)
        free, self._unravel = ravel_pytree(target.unconstrained(values, self._maps))
        self.n_parameters, self._size = len(free), min(n_times, noncentred.COARSE_TIMES)
        self.is_fine = np.tri(n_times, dtype=bool) & (np.arange(n_times)[:, None] >= self._size)
        entries = position.bartlett - jnp.diag(chi_centres(position.hyper["nu"], n_times))
        self.start = Point(jnp.append(free, entries[np.tril_indices(self._size)]), entries * self.is_fine)

    def at(self, point: Point) -> tuple[Float[Array, ""], Position]:
        """The log prior density of a point, and the position that has it but for the deviations."""
        free = self._unravel(point.coarse[: self.n_parameters])
        values, log_prior = self._target.constrained(free, self._maps)
        hyper, n_times = self._position.hyper | values, len(point.fine)
        row, column = np.indices((self._size, self._size))
        corner = jnp.tril(point.coarse[self.n_parameters + row * (row + 1) // 2 + np.minimum(row, column)])
        bartlett = point.fine + jnp.pad(corner, (0, n_times - self._size))
        bartlett += jnp.diag(chi_centres(hyper["nu"], n_times))
        root = cholesky(self._target.psi(hyper))
        moved = {"root": root, "bartlett": bartlett, "factor": covariance_factor(root, bartlett)}
        return log_prior + log_bartlett(hyper["nu"], bartlett), self._position._replace(hyper=hyper, **moved)


class Motion:
    """One process's coordinates and mass, with a whitened momentum.

    The many fine entries of `B` are nearly standard normal. That part of their motion is followed exactly,
    as a rotation, so it adds nothing to the energy's error.
    """

    def __init__(self, key: Key[Array, ""], position: Position, target: Target, state: CarriedState) -> None:
        self.coordinates, identity = Coordinates(position, target), jnp.eye(len(state.coarse))
        self._inverse_root = solve_lower(cholesky(state.coarse + FLOOR * identity), identity)
        self._fine = lax.rsqrt(state.fine + FLOOR) * self.coordinates.is_fine
        coarse, fine = map(streams.normal, random.split(key), map(jnp.shape, self.coordinates.start))
        self.momentum = Point(coarse, fine * self.coordinates.is_fine)

    def kicked(self, point: Point, momentum: Point, force: Point, time: Array) -> Point:
        """The momentum after the force, less the rotation's, has acted for so long."""
        coarse, fine = self._inverse_root @ force.coarse, self._fine * (force.fine + point.fine)
        return Point(momentum.coarse + time * coarse, momentum.fine + time * fine)

    def moved(self, point: Point, momentum: Point, time: Array) -> tuple[Point, Point]:
        """Both, after so long without a kick."""
        half = time * self._fine / 2
        cosine, sine = (1 - half**2) / (1 + half**2), 2 * half / (1 + half**2)
        coarse = point.coarse + time * momentum.coarse @ self._inverse_root
        turned = momentum._replace(fine=cosine * momentum.fine - sine * point.fine)
        return Point(coarse, cosine * point.fine + sine * momentum.fine), turned


def carried_hmc(
    key: Key[Array, ""], position: Position, target: Target, state: CarriedState, gain: Array
) -> tuple[Position, CarriedState]:
    """For a process with no link."""
    path_key, own_key = random.split(key)
    rest = target.logits(_without_curves(position)) + position.eps
    motions = [Motion(own_key, position, target, state)]
    (position,), (state,) = _follow(path_key, motions, [position], [state], target, lambda _: rest, gain)
    return position, _learned(state, subjects_curves(position), position, target, gain)


def linked_carried_hmc(
    keys: Linked, both: Linked, target: Target, states: Linked, gain: Array
) -> tuple[Linked, Linked]:
    """For a stage and the link, whose step it takes."""
    path_key, link_key = random.split(keys.link)
    stage = given_link(target, _without_curves(both.link))
    rest = stage.logits(_without_curves(both.own)) + both.own.eps

    def rest_at(own: Position) -> Array:
        """The loading also multiplies the link's clusters and slopes."""
        change = own.hyper["loading"] - both.own.hyper["loading"]
        return rest + change * stage.of_link if both.link.clusters or both.link.slopes else rest

    motions = [*map(Motion, (keys.own, link_key), both, (target, link_alone(target)), states)]
    (own, link), (of_own, of_link) = _follow(path_key, motions, both, states, target, rest_at, gain)
    of_own = _learned(of_own, subjects_curves(own, link), own, given_link(target, link), gain)
    return Linked(own, link), Linked(of_own, of_link)


def _follow(
    key: Key[Array, ""],
    motions: list[Motion],
    positions: Sequence[Position],
    states: Sequence[CarriedState],
    target: Target,
    rest_at: Callable[[Position], Float[Array, " row"]],
    gain: Array,
) -> tuple[list[Position], list[CarriedState]]:
    """Follow one trajectory, accept or reject its end, and adapt. Each list has a process, then any link."""
    step_key, accept_key = random.split(key)
    step, exact = hmc.jittered(step_key, states[-1].step), CarriedCurves.of(states[0].surrogate, *positions)
    rough = exact.in_single_precision()

    def density(carrier: CarriedCurves, points: list[Point]) -> tuple[tuple[list[Array], Array], Any]:
        """This shard's part of each log prior, and the logits; with the positions."""
        priors, at = zip(*(x.coordinates.at(p) for x, p in zip(motions, points, strict=True)), strict=True)
        carried = carrier.to(*at)
        priors = [x / target.data.n_shards + y for x, y in zip(priors, carried.log_priors, strict=True)]
        logits = target.at_rows(carried.curves) + rest_at(at[0]).astype(carried.curves.dtype)
        return (priors, logits), [
            x._replace(deviations=y) for x, y in zip(at, carried.deviations, strict=True)
        ]

    def kick(points: list[Point], momenta: list[Point]) -> tuple[list[Point], list[Point]]:
        (priors, logits), pull_back = jax.vjp(lambda x: density(rough, x)[0], points)
        forces = target.total(pull_back(([jnp.ones(())] * len(priors), target.slope(logits)))[0])
        return [*map(partial(Motion.kicked, time=step), motions, points, momenta, forces)], forces

    def move(points: list[Point], momenta: list[Point], share: Array) -> tuple[list[Point], ...]:
        moved = map(partial(Motion.moved, time=share * step), motions, points, momenta)
        return tuple(map(list, zip(*moved, strict=True)))

    def log_joint(points: list[Point], momenta: list[Point]) -> tuple[Array, list[Position]]:
        (priors, logits), at = density(exact, points)
        own, *link = (x + log_standard_normal(p) for x, p in zip(target.total(priors), momenta, strict=True))
        own += target.log_likelihood(logits)
        return over_stages(own) + link[0] if link else own, at

    start = [x.coordinates.start for x in motions], [x.momentum for x in motions]
    end, forces = hmc.split_steps(kick, move, start, STEPS)
    after, proposal = log_joint(*end)
    chance = hmc.acceptance(log_joint(*start)[0], after)
    accepted = random.uniform(accept_key) < chance
    adapted = [x.adapted(own, chance, accepted, gain) for x, own in zip(states, forces, strict=True)]
    return jax.tree.map(partial(jnp.where, accepted), proposal, list(positions)), adapted


def _without_curves(position: Position) -> Position:
    return position._replace(deviations=jnp.zeros_like(position.deviations)).with_hyper(mu0=jnp.zeros(()))


def _learned(state: CarriedState, curves: Array, own: Position, target: Target, gain: Array) -> CarriedState:
    """With the surrogate moved towards this position's, and all the way at first."""
    old = state.surrogate
    rate = jnp.where(old.weight.any(), averaging_rate(gain), 1.0)
    return state._replace(
        surrogate=lax.cond(gain > 0, lambda: old.learned(curves, own, target, rate), lambda: old)
    )
