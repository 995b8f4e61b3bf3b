"""NumPyro's kernel protocol for several items, and the samplers that `fit_joint` offers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Bool, Float, Int, Key
from numpyro.infer.mcmc import MCMCKernel

from lfpt.inference import streams
from lfpt.inference.joint.lasting import draw_lasting
from lfpt.inference.joint.levels import draw_covariance, draw_levels
from lfpt.inference.joint.state import JointPosition, joined, over_items, over_targets
from lfpt.inference.joint.trades import trade_with_clusters, trade_with_effects
from lfpt.inference.joint.trajectory import TrajectoryState, follow_trajectory
from lfpt.inference.metropolis import ProposalState, adaptation_gain
from lfpt.inference.moves.augmentation import Weights, draw_weights
from lfpt.inference.state import Position, Target, model_sites
from lfpt.inference.streams import stream
from lfpt.inference.sweep import Adaptation, SweepKernel, SweepState
from lfpt.models.joint_data import JointData
from lfpt.models.joint_prior import shared_sites
from lfpt.models.joint_specification import prefix
from lfpt.models.model_data import ModelData


class Walks(NamedTuple):
    """What the moves of the ties have learned. `lasting` is by item."""

    lasting: ProposalState
    trajectory: TrajectoryState

    @classmethod
    def start(cls, data: JointData) -> "Walks":
        """Modest steps."""
        walk, size = ProposalState.start(1 + len(data.items[0].covariance_parameters)), data.n_items
        return cls(jax.tree.map(lambda x: jnp.stack([x] * size), walk), TrajectoryState.start(data))


class JointState(NamedTuple):
    """One chain's state. The items' adaptations are by stack."""

    i: Int[Array, ""]
    num_warmup: Int[Array, ""]
    z: JointPosition
    adaptations: tuple[Adaptation, ...]
    walks: Walks
    rng_key: Key[Array, ""]
    # Of each item's last sweep, in the user's order.
    accept_prob: Float[Array, " item"]
    diverging: Bool[Array, " item"]


class JointKernel(MCMCKernel):
    """Each item's own sweep given the levels and the factors, and then the moves of those. For one chain."""

    sample_field = "z"

    def __init__(self, own: type[SweepKernel], data: JointData) -> None:
        """The data must be `stacked`."""
        self._own, self._data = own, data
        self._places = np.argsort(np.concatenate(data.members))
        # Set, so that NumPyro does not initialise again when it continues a run.
        self._sample_fn = self.sample

    def init(self, rng_key: Array, num_warmup: Any, *_: Any) -> JointState:
        """Start with scales and loadings that are far apart from chain to chain."""
        data, size, (key, start_key) = self._data, len(self._places), random.split(rng_key)
        keys = random.split(stream(start_key), 5)

        def start(item: ModelData, key: Array) -> tuple[Position, Adaptation]:
            state = self._own(item).init(key, num_warmup, None, (), {})
            return jax.tree.map(lambda x: x[0], state.z), state.adaptation

        stacks, adaptations = zip(*over_items(start, data, random.split(keys[0], size)), strict=True)
        scales = random.uniform(keys[1], (size,), float, 0.5, 2.5)
        position = JointPosition(
            stacks,
            scales[:, None] * streams.normal(keys[2], (size, data.n_subjects)),
            jnp.diag(scales**2),
            scales,
            streams.normal(keys[3], (size, data.n_factors)) / data.n_factors**0.5,
            streams.normal(keys[4], (data.n_factors, data.n_prompts)),
        )
        parts = position, adaptations, Walks.start(data), key
        return JointState(jnp.int32(0), jnp.int32(num_warmup), *parts, jnp.zeros(size), jnp.zeros(size, bool))

    def sample(self, state: JointState, model_args: Any, model_kwargs: Any) -> JointState:
        """Make one sweep."""
        key, sweep_key = random.split(state.rng_key)
        own_key, tie_key = random.split(stream(sweep_key))

        def sweep(position: Position, target: Target, adaptation: Adaptation, key: Array) -> Any:
            start = SweepState(*state[:2], jax.tree.map(lambda x: x[None], position), adaptation, key)
            end = self._own(target.data).sample(start, (), {})
            diverging = "joint_hmc" in adaptation and end.adaptation["joint_hmc"].diverging
            return jax.tree.map(lambda x: x[0], end.z), end.adaptation, (end.accept_prob, diverging)

        with jax.default_matmul_precision("highest"):
            keys, gain = random.split(own_key, len(self._places)), adaptation_gain(*state[:2])
            found = over_targets(sweep, self._data, state.z, state.adaptations, keys)
            stacks, adaptations, statistics = zip(*found, strict=True)
            position, walks = move_ties(
                tie_key, state.z._replace(stacks=stacks), self._data, state.walks, gain
            )
        statistics = tuple(x[self._places] for x in joined(statistics))
        return JointState(state.i + 1, state.num_warmup, position, adaptations, walks, key, *statistics)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], dict[str, Array]]:
        """A function from a position to the sites that a fit keeps."""
        return self._sites

    def _sites(self, position: JointPosition) -> dict[str, Array]:
        own = position.levels, jnp.diag(position.covariance) ** 0.5, position.loadings
        found = over_items(_item_sites, self._data, position.stacks, *own, is_light=True)
        sites = {
            prefix(item) + name: x[place]
            for members, stack in zip(self._data.members, found, strict=True)
            for place, item in enumerate(members)
            for name, x in stack.items()
        }
        at = self._places
        of_slopes = [sites.get(f"{prefix(item)}slope_loading") for item in range(len(at))]
        return sites | shared_sites(position.covariance[np.ix_(at, at)], position.loadings[at], of_slopes)


def move_ties(
    key: Key[Array, ""], position: JointPosition, data: JointData, walks: Walks, gain: Array
) -> tuple[JointPosition, Walks]:
    """The levels, given Polya-Gamma weights that are drawn for them; their covariance; and the factors."""

    def weigh(own: Position, target: Target, key: Array) -> Weights:
        return draw_weights(key, target.logits(own), target)

    keys = random.split(key, 7)
    weights = over_targets(weigh, data, position, random.split(keys[0], len(position.levels)))
    position, lasting = draw_lasting(keys[6], position, data, weights, walks.lasting, gain)
    position = draw_levels(keys[1], position, data, weights)
    position = trade_with_effects(keys[2], position, data, weights)
    if data.items[0].clusters:
        position = trade_with_clusters(keys[3], position, data)
    position = draw_covariance(keys[4], position)
    position, trajectory = follow_trajectory(keys[5], position, data, walks.trajectory, gain)
    return position, Walks(lasting, trajectory)


def _item_sites(
    data: ModelData, position: Position, level: Array, level_sd: Array, loadings: Array
) -> dict[str, Array]:
    sites = model_sites(position, data) | {"level": level, "level_sd": level_sd, "noise": loadings @ loadings}
    if data.slopes and data.item:
        sites |= data.slopes.reported(position.slopes, data.item.widened(position.factor, level_sd))
    return {name: sites[name] for name in data.quantities}
