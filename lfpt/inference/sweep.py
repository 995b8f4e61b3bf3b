"""NumPyro's kernel protocol for a sweep that is written for one process of one chain."""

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

from lfpt._util.messages import DataError
from lfpt.data.panel import Panel
from lfpt.inference.linking import STAGES, Linked, given_link, over_stages
from lfpt.inference.metropolis import ProposalState, adaptation_gain
from lfpt.inference.moves.stayers import among_movers, draw_kinds, starting_kinds
from lfpt.inference.state import Position, Target, model_sites, starting_position
from lfpt.inference.streams import stream
from lfpt.models import link
from lfpt.models.functions import data_for, model
from lfpt.models.kernels import Kernel
from lfpt.models.model import Stages, Trend
from lfpt.models.model_data import ModelData, require_double_precision
from lfpt.models.priors import Priors
from lfpt.models.stayers import Kinds

# What each move has learned in warm-up, with its `step` and its last chance of `acceptance`.
Adaptation = dict[str, Any]


class SweepState(NamedTuple):
    """One chain's state. `z` and `adaptation` lead with an axis over the processes. Any link's do not."""

    i: Int[Array, ""]
    num_warmup: Int[Array, ""]
    z: Any  # A `Position`, or a `Linked` pair of them.
    adaptation: Adaptation
    rng_key: Key[Array, ""]
    link_adaptation: Any = None

    @property
    def accept_prob(self) -> Float[Array, ""]:
        """The mean chance of acceptance of the last sweep's Metropolis steps."""
        chances = [walk.acceptance.mean(axis=-1) for walk in self.adaptation.values()]
        return jnp.mean(jnp.stack(chances), axis=0)


class SweepKernel(MCMCKernel):
    """Maps a subclass's sweep over the processes and, under `chain_method="vectorized"`, over the chains."""

    sample_field = "z"
    # The priors that the sweep draws from in closed form, with the distribution that each must have.
    _conjugate_priors: tuple[tuple[str, str], ...] = (("mu0", "Normal"),)

    def __init__(
        self,
        panel: Panel | ModelData,
        *,
        priors: Priors | None = None,
        kernel: Kernel | None = None,
        stages: Stages = "separate",
        trend: Trend = "constant",
    ) -> None:
        if not isinstance(panel, ModelData):
            panel = data_for(panel, priors, kernel=kernel, stages=stages, trend=trend)
        self._data = panel
        if refusal := self._refusal(self._data.priors):
            raise DataError(refusal)
        self.model = partial(model, self._data)
        # Set, so that NumPyro does not initialise again when it continues a run.
        self._sample_fn = self.sample

    @classmethod
    def _refusal(cls, priors: Mapping[str, Any]) -> str:
        """Why it cannot take these priors, if it cannot."""
        needs = [
            f"the prior of {name} to be {x}" for name, x in cls._conjugate_priors if priors[name].name != x
        ]
        return f'This sampler needs {" and ".join(needs)}. Change the priors, or use sampler="nuts".' * bool(
            needs
        )

    @abstractmethod
    def _sweep(
        self, key: Key[Array, ""], position: Position, target: Target, adaptation: Adaptation, gain: Array
    ) -> tuple[Position, Adaptation]:
        """Update everything once. `gain` is the rate at which proposals adapt."""

    def _linked_sweep(
        self, keys: Linked, both: Linked, target: Target, adaptations: Linked, gain: Array
    ) -> tuple[Linked, Linked]:
        """The same for one stage and the link, as `inference/linking.py` describes."""
        raise DataError('This sampler takes no linked stages. Use sampler="auto".')

    def _start_adaptation(self, position: Position, target: Target) -> Adaptation:
        return {}

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> SweepState:
        """Start chains, spread over the bulk of the priors. `MCMC` calls this and the next two.

        Args:
            rng_key: A key, or an array with one for each chain.
            num_warmup: The sweeps during which proposals adapt.
            init_params, model_args, model_kwargs: None and empty: the kernel holds its data and its start.

        Returns:
            The state of the chains, whose `z` is their position.

        Examples:
            >>> import jax
            >>> with jax.enable_x64(True):
            ...     kernel = lfpt.GibbsKernel(fit.panel)
            ...     state = kernel.init(jax.random.key(0), 50, None, (), {})
        """
        require_double_precision()
        if init_params is not None or model_args or model_kwargs:
            raise DataError("This kernel holds its data and chooses its start: pass MCMC.run the key alone.")

        def start_process(key: Array, target: Target) -> tuple[Position, Adaptation]:
            position = starting_position(key, target)
            if not self._data.family.has_link:
                position = position._replace(kinds=starting_kinds(key, self._data))
            return position, self._start_adaptation(position, target)

        def start_chain(key: Array) -> SweepState:
            key, start_key = random.split(key)
            z, adaptation = self._over_processes(start_process, start_key)
            state = SweepState(jnp.int32(0), jnp.int32(num_warmup), z, adaptation, key)
            if not self._data.family.has_link:
                return state
            alone = Target(self._data.link, self._data.seen[0], self._data.yes[0])
            link_key = _link_key(start_key)
            common = starting_position(link_key, alone)._replace(kinds=starting_kinds(link_key, self._data))
            return state._replace(z=Linked(z, common), link_adaptation=self._start_link(common, alone))

        return jax.jit(_over_chains(start_chain, rng_key))(rng_key)

    def sample(self, state: SweepState, model_args: Any, model_kwargs: Any) -> SweepState:
        """Make one sweep of every chain and process.

        Args:
            state: From `init`, or from the last sweep.
            model_args, model_kwargs: Not used.

        Returns:
            The next state.

        Examples:
            >>> with jax.enable_x64(True):
            ...     state = jax.jit(kernel.sample)(state, (), {})
        """

        def sweep_chain(state: SweepState) -> SweepState:
            key, sweep_key = random.split(state.rng_key)
            gain = adaptation_gain(state.i, state.num_warmup)
            if self._data.family.has_link:
                return self._sweep_stages(sweep_key, state, gain)._replace(i=state.i + 1, rng_key=key)

            def sweep_process(
                key: Array, target: Target, position: Position, adaptation: Adaptation
            ) -> tuple[Position, Adaptation]:
                movers = among_movers(target, position.kinds)
                position, adaptation = self._sweep(key, position, movers, adaptation, gain)
                if position.kinds:
                    logits = target.logits(position) + position.eps
                    kinds = draw_kinds(random.fold_in(key, 1), position.kinds, target, logits)
                    position = position._replace(kinds=kinds)
                return position, adaptation

            z, adaptation = self._over_processes(sweep_process, sweep_key, state.z, state.adaptation)
            return SweepState(state.i + 1, state.num_warmup, z, adaptation, key)

        # Or a GPU would round the factors of single-precision products to the 10 bits of TF32.
        with jax.default_matmul_precision("highest"):
            return _over_chains(sweep_chain, state.rng_key)(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], dict[str, Array]]:
        """The way from a state to a sample.

        Args:
            model_args, model_kwargs: Not used.

        Returns:
            A function from one chain's position to the model function's sites.

        Examples:
            >>> with jax.enable_x64(True):
            ...     kernel.postprocess_fn((), {})(state.z)["mu"].shape
            (7,)
        """

        def to_sites(position: Any) -> dict[str, Array]:
            data, (own, common) = self._data, position if isinstance(position, Linked) else (position, None)
            sites = _map_processes(partial(model_sites, data=data), own)
            sites = sites if len(data.seen) > 1 else {name: x[0] for name, x in sites.items()}
            sites = link.joined(sites, model_sites(common, data.link)) if common else sites
            if not data.stayers:
                return sites
            kinds = common.kinds if common else Kinds(*(x[0] for x in own.kinds))
            latents = {"stayer_mix": kinds.mix, "stayer_uniform": kinds.uniform}
            return sites | latents | data.stayers.reported(kinds, sites["Z"])

        return to_sites

    def _start_link(self, position: Position, target: Target) -> Adaptation:
        return self._start_adaptation(position, target) | {"rescale": ProposalState.start(1)}

    def _sweep_stages(self, key: Array, state: SweepState, gain: Array) -> SweepState:
        def sweep_stage(keys: Linked, both: Linked, walks: Linked, seen: Array, yes: Array) -> Any:
            target, kinds = Target(self._data, seen, yes), both.link.kinds
            (own, common), walks = self._linked_sweep(keys, both, among_movers(target, kinds), walks, gain)
            if kinds:
                logits = given_link(target, common).logits(own) + own.eps
                kinds = draw_kinds(random.fold_in(keys.link, 1), kinds, target, logits, over_stages)
            return Linked(own, common._replace(kinds=kinds)), walks

        axes, seen = Linked(0, None), self._data.seen
        keys = Linked(random.split(stream(key), len(seen)), _link_key(key))
        mapped = jax.vmap(sweep_stage, (axes, axes, axes, 0, 0), (axes, axes), STAGES)
        z, walks = mapped(
            keys, state.z, Linked(state.adaptation, state.link_adaptation), seen, self._data.yes
        )
        return state._replace(z=z, adaptation=walks.own, link_adaptation=walks.link)

    def _over_processes(self, function: Callable[..., Any], key: Array, *per_process: Any) -> Any:
        seen, yes = self._data.seen, self._data.yes

        def one_process(key: Array, seen: Array, yes: Array, *rest: Any) -> Any:
            return function(key, Target(self._data, seen, yes), *rest)

        return _map_processes(one_process, random.split(stream(key), len(seen)), seen, yes, *per_process)


def _link_key(key: Array) -> Array:
    return stream(random.split(key)[1])


def _map_processes(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, but for a lone process, whose loops and matrix products are faster without it."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))


def _over_chains(function: Callable[[Any], Any], key: Array) -> Callable[[Any], Any]:
    return function if is_prng_key(key) else jax.vmap(function)
