"""NumPyro's kernel protocol for a sweep that is written for one stage of one chain."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Int, Key
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from lfpt.data.messages import DataError
from lfpt.data.panel import Panel
from lfpt.models.functions import model
from lfpt.models.kernels import Kernel
from lfpt.models.priors import Priors
from lfpt.models.problem import Problem, build_problem, require_double_precision
from lfpt.models.structures import Structure
from lfpt.sampling.metropolis import adaptation_gain
from lfpt.sampling.state import Position, Stage, model_sites, starting_position
from lfpt.sampling.streams import stream

# What each move has learned in warm-up, with its `step` and its last chance of `acceptance`.
Walks = dict[str, Any]


class SweepState(NamedTuple):
    """One chain's state. `z` and `walks` lead with a stage axis, of length 1 unless stages are separate."""

    i: Int[Array, ""]
    num_warmup: Int[Array, ""]
    z: Position
    walks: Walks
    rng_key: Key[Array, ""]

    @property
    def accept_prob(self) -> Float[Array, ""]:
        """The mean chance of acceptance of the last sweep's Metropolis steps."""
        chances = [walk.acceptance.mean(axis=-1) for walk in self.walks.values()]
        return jnp.mean(jnp.stack(chances), axis=0)


class SweepKernel(MCMCKernel):
    """Maps a subclass's sweep over the stages and, under `chain_method="vectorized"`, over the chains."""

    sample_field = "z"
    # The priors that the sweep draws from in closed form, with the family that each must have.
    _conjugate_families: Mapping[str, type]

    def __init__(
        self,
        panel: Panel | Problem,
        *,
        priors: Priors | None = None,
        kernel: Kernel | None = None,
        stages: str = "separate",
        trend: str = "constant",
    ) -> None:
        if not isinstance(panel, Problem):
            panel = build_problem(panel, priors, kernel, Structure(stages=stages, trend=trend))
        self._problem = panel
        if needs := self._unmet_needs(self._problem):
            raise DataError(f'This sampler needs {needs}. Change the priors, or use sampler="nuts".')
        self.model = partial(model, self._problem)
        # Set, so that NumPyro does not initialise again when it continues a run.
        self._sample_fn = self.sample

    @classmethod
    def _unmet_needs(cls, problem: Problem) -> str:
        families = cls._conjugate_families.items()
        return " and ".join(
            f"the prior of {name} to be {family.__name__}"
            for name, family in families
            if not isinstance(problem.priors[name], family)
        )

    @abstractmethod
    def _sweep(
        self, key: Key[Array, ""], position: Position, stage: Stage, walks: Walks, gain: Array
    ) -> tuple[Position, Walks]:
        """Update everything once. `gain` is the rate at which proposals adapt."""

    def _start_walks(self, position: Position, stage: Stage) -> Walks:
        return {}

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> SweepState:
        """Start one chain for each key, spread over the bulk of the priors."""
        require_double_precision()
        if init_params is not None or model_args or model_kwargs:
            raise DataError("This kernel holds its data and chooses its start: pass MCMC.run the key alone.")

        def start_stage(key: Array, stage: Stage) -> tuple[Position, Walks]:
            position = starting_position(key, stage)
            return position, self._start_walks(position, stage)

        def start_chain(key: Array) -> SweepState:
            key, start_key = random.split(key)
            z, walks = self._over_stages(start_stage, start_key)
            return SweepState(jnp.int32(0), jnp.int32(num_warmup), z, walks, key)

        return jax.jit(_over_chains(start_chain, rng_key))(rng_key)

    def sample(self, state: SweepState, model_args: Any, model_kwargs: Any) -> SweepState:
        """Make one sweep of every chain and stage."""

        def sweep_chain(state: SweepState) -> SweepState:
            key, sweep_key = random.split(state.rng_key)
            gain = adaptation_gain(state.i, state.num_warmup)

            def sweep_stage(
                key: Array, stage: Stage, position: Position, walks: Walks
            ) -> tuple[Position, Walks]:
                return self._sweep(key, position, stage, walks, gain)

            z, walks = self._over_stages(sweep_stage, sweep_key, state.z, state.walks)
            return SweepState(state.i + 1, state.num_warmup, z, walks, key)

        return _over_chains(sweep_chain, state.rng_key)(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Position], dict[str, Array]]:
        """Turn a position into the model function's sites."""

        def to_sites(position: Position) -> dict[str, Array]:
            sites = _map_stages(partial(model_sites, problem=self._problem), position)
            return sites if self._problem.n_processes > 1 else {name: x[0] for name, x in sites.items()}

        return to_sites

    def _over_stages(self, function: Callable[..., Any], key: Array, *per_stage: Any) -> Any:
        seen, yes = self._problem.outcomes

        def one_stage(key: Array, seen: Array, yes: Array, *rest: Any) -> Any:
            return function(key, Stage(self._problem, seen, yes), *rest)

        return _map_stages(one_stage, random.split(stream(key), len(seen)), seen, yes, *per_stage)


def _map_stages(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, but for a lone stage, whose loops and matrix products are faster without it."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))


def _over_chains(function: Callable[[Any], Any], key: Array) -> Callable[[Any], Any]:
    return function if is_prng_key(key) else jax.vmap(function)
