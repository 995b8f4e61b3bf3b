"""Every stage and their link at once, by one Hamiltonian trajectory. Each has a mass of its own."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array

from lfpt.inference.linking import Linked, LinkTarget, given_link, link_alone, over_stages
from lfpt.inference.moves import hmc, joint_hmc
from lfpt.inference.moves.joint_hmc import Flow, Point, log_joint, log_prior_and_momentum
from lfpt.inference.state import Target


def linked_hmc(
    keys: Linked, both: Linked, target: Target, states: Linked, gain: Array
) -> tuple[Linked, Linked]:
    """Follow it, accept or reject its end, and adapt. The step is the link's."""
    step_key, accept_key, *link_keys = random.split(keys.link, 5)
    alone, step = link_alone(target), hmc.jittered(step_key, states.link.step)
    own = Flow(list(random.split(keys.own, 3)), both.own, given_link(target, both.link), states.own)
    flows = Linked(own, link := Flow(link_keys, both.link, alone, states.link))
    of_clusters = jnp.float32(jnp.transpose(target.of_clusters(both.link)))

    def link_parts(point: Point) -> tuple[Array, Array]:
        log_prior, at = link.coordinates.at(point.shared)
        return log_prior, jnp.float32(at.factor) @ point.deviations + of_clusters

    def kick(points: Linked, momenta: Linked) -> tuple[Linked, Linked]:
        (_, curves), pull_back = jax.vjp(link_parts, points.link)
        on_own, table = own.force(points.own, curves)
        (pushed,) = pull_back((jnp.ones(()) / target.data.n_shards, over_stages(table)))
        on_link = link.with_priors(points.link, pushed)
        kicked = Linked(own.kicked(momenta.own, on_own, step), link.kicked(momenta.link, on_link, step))
        return kicked, Linked(on_own.shared, on_link.shared)

    def drift(points: Linked, momenta: Linked, share: Array) -> Linked:
        return Linked(
            *(f.drifted(x, p, share * step) for f, x, p in zip(flows, points, momenta, strict=True))
        )

    def log_both(points: Linked, momenta: Linked) -> tuple[Array, Linked]:
        of_link, common = log_prior_and_momentum(link.coordinates, alone, points.link, momenta.link)
        of_own, at = log_joint(own.coordinates, given_link(target, common), points.own, momenta.own)
        return of_link + over_stages(of_own), Linked(at, common)

    start = Linked(own.start, link.start), Linked(own.momentum, link.momentum)
    arranged = [Linked(*map(Flow.arranged, flows, each)) for each in start]
    end, forces = hmc.leapfrog(kick, drift, arranged, joint_hmc.STEPS)
    after, proposal = log_both(*(Linked(*map(Flow.restored, flows, each)) for each in end))
    chance = hmc.acceptance(log_both(*start)[0], after)
    accepted = random.uniform(accept_key) < chance
    both = jax.tree.map(partial(jnp.where, accepted), proposal, both)
    targets = given_link(target, both.link), LinkTarget.given(both.own, target)
    parts = zip(flows, both, targets, forces, strict=True)
    return both, Linked(*(flow.adapted(*own, chance, accepted, gain) for flow, *own in parts))
