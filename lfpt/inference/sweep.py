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
from lfpt.inference import additions, regression
from lfpt.inference.imputing import ImputationState, Imputed, impute
from lfpt.inference.linking import STAGES, Linked, given_link, over_stages
from lfpt.inference.metropolis import ProposalState, adaptation_gain
from lfpt.inference.moves.covariate_model import starting_sites
from lfpt.inference.moves.stayers import among_movers, draw_kinds, starting_kinds
from lfpt.inference.state import Beside, Position, Target, model_sites, starting_position
from lfpt.inference.streams import stream
from lfpt.models import link
from lfpt.models.functions import data_for, model
from lfpt.models.kernels import Kernel
from lfpt.models.model import FamilyName, Stages, Trend
from lfpt.models.model_data import ModelData, require_double_precision
from lfpt.models.priors import Priors
from lfpt.models.stayers import Kinds

# What each move has learned in warm-up, with its `step` and its last chance of `acceptance`.
Adaptation = dict[str, Any]


class SweepState(NamedTuple):
    """One chain's state. `z` and `adaptation` lead with an axis over the processes. Any link's do not."""

    i: Int[Array, ""]
    num_warmup: Int[Array, ""]
    # A `Position`, or a `Linked` pair of them; one of those `Beside` a hazard's; or any of those `Imputed`.
    z: Any
    adaptation: Adaptation
    rng_key: Key[Array, ""]
    link_adaptation: Any = None
    hazard_adaptation: Any = None
    imputation: Any = None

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
        family: FamilyName = "sequential",
        stages: Stages = "separate",
        trend: Trend = "constant",
    ) -> None:
        if not isinstance(panel, ModelData):
            panel = data_for(panel, priors, kernel=kernel, family=family, stages=stages, trend=trend)
        self._data = panel
        if refusal := self._refusal(self._data.priors):
            raise DataError(refusal)
        self.model = partial(model, self._data)
        self._hazard = self._data.hazard and type(self)(self._data.hazard)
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

        return jax.jit(_over_chains(partial(self._start_chain, num_warmup=num_warmup), rng_key))(rng_key)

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
        # Or a GPU would round the factors of single-precision products to the 10 bits of TF32.
        with jax.default_matmul_precision("highest"):
            return _over_chains(self._sweep_chain, state.rng_key)(state)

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
        return self._sites

    def _sites(self, position: Any) -> dict[str, Array]:
        if self._data.imputation and isinstance(position, Imputed):
            return self._sites(position.given) | self._data.imputation.reported(position.sites)
        if self._hazard and isinstance(position, Beside):
            return self._sites(position.living) | self._hazard._sites(position.hazard)
        data, (own, common) = self._data, position if isinstance(position, Linked) else (position, None)
        sites = _map_processes(partial(model_sites, data=data), own)
        sites = sites if len(data.seen) > 1 else {name: x[0] for name, x in sites.items()}
        sites = link.joined(sites, model_sites(common, data.link)) if common else sites
        if data.stayers:
            kinds = common.kinds if common else Kinds(*(x[0] for x in own.kinds))
            sites |= {"stayer_mix": kinds.mix, "stayer_uniform": kinds.uniform}
            sites |= data.stayers.reported(kinds, sites["Z"])
        return {data.prefix + name: x for name, x in sites.items()}

    def _start_chain(self, key: Array, num_warmup: Any) -> SweepState:
        data, (key, start_key) = self._data, random.split(key)

        def start_process(key: Array, target: Target) -> tuple[Position, Adaptation]:
            position = additions.with_additions(key, starting_position(key, target), data)
            if not data.family.has_link:
                position = position._replace(kinds=starting_kinds(key, data))
            return position, self._start_process(position, target)

        z, adaptation = self._over_processes(start_process, start_key)
        state = SweepState(jnp.int32(0), jnp.int32(num_warmup), z, adaptation, key)
        if data.family.has_link:
            alone, link_key = Target(data.link, data.seen[0], data.yes[0]), _link_key(start_key)
            common = starting_position(link_key, alone)._replace(kinds=starting_kinds(link_key, data))
            common = additions.with_additions(link_key, common, data.link)
            state = state._replace(z=Linked(z, common), link_adaptation=self._start_link(common, alone))
        if self._hazard:
            other = self._hazard._start_chain(_hazard_key(key), num_warmup)
            state = state._replace(z=Beside(state.z, other.z), hazard_adaptation=other.adaptation)
        if model := data.imputation:
            z = Imputed(state.z, starting_sites(_imputation_key(key), model))
            state = state._replace(z=z, imputation=ImputationState.start(model))
        return state

    def _start_process(self, position: Position, target: Target) -> Adaptation:
        start = self._start_adaptation if self._data.covariance.has_curves else regression.start_adaptation
        return start(position, target) | additions.start_walks(position)

    def _start_link(self, position: Position, target: Target) -> Adaptation:
        return self._start_process(position, target) | {"rescale": ProposalState.start(1)}

    def _sweep_chain(self, state: SweepState) -> SweepState:
        if isinstance(z := state.z, Imputed):
            key, gain = _imputation_key(state.rng_key), adaptation_gain(state.i, state.num_warmup)
            given = type(self)(self._data.completed(z.sites["imputed"]))
            state = given._sweep_chain(state._replace(z=z.given))
            z, imputation = impute(key, z._replace(given=state.z), self._data, state.imputation, gain)
            return state._replace(z=z, imputation=imputation)
        if self._hazard and isinstance(state.z, Beside):
            parts = state.z.hazard, state.hazard_adaptation, _hazard_key(state.rng_key)
            other = self._hazard._sweep_chain(SweepState(state.i, state.num_warmup, *parts))
            state = self._sweep_chain(state._replace(z=state.z.living))
            return state._replace(z=Beside(state.z, other.z), hazard_adaptation=other.adaptation)
        (key, sweep_key), gain = random.split(state.rng_key), adaptation_gain(state.i, state.num_warmup)
        if self._data.family.has_link:
            return self._sweep_stages(sweep_key, state, gain)._replace(i=state.i + 1, rng_key=key)
        sweep = self._sweep if self._data.covariance.has_curves else regression.sweep

        def sweep_process(
            key: Array, target: Target, position: Position, adaptation: Adaptation
        ) -> tuple[Position, Adaptation]:
            movers = among_movers(target, position.kinds)
            position, adaptation = sweep(key, position, movers, adaptation, gain)
            position, adaptation = additions.move_additions(key, position, movers, adaptation, gain)
            if position.kinds:
                logits = target.logits(position) + position.eps
                position = position._replace(
                    kinds=draw_kinds(random.fold_in(key, 1), position.kinds, target, logits)
                )
            return position, adaptation

        z, adaptation = self._over_processes(sweep_process, sweep_key, state.z, state.adaptation)
        return state._replace(i=state.i + 1, z=z, adaptation=adaptation, rng_key=key)

    def _sweep_stages(self, key: Array, state: SweepState, gain: Array) -> SweepState:
        def sweep_stage(keys: Linked, both: Linked, walks: Linked, seen: Array, yes: Array) -> Any:
            target, kinds = Target(self._data, seen, yes), both.link.kinds
            movers = among_movers(target, kinds)
            both, walks = self._linked_sweep(keys, both, movers, walks, gain)
            (own, common), walks = additions.move_linked_additions(keys, both, movers, walks, gain)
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


def _hazard_key(key: Array) -> Array:
    """Threefry's first folds are its splits, which the living take."""
    return random.fold_in(key, 2**31)


def _imputation_key(key: Array) -> Array:
    return stream(random.fold_in(key, 2**31 + 1))


def _map_processes(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, but for a lone process, whose loops and matrix products are faster without it."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))


def _over_chains(function: Callable[[Any], Any], key: Array) -> Callable[[Any], Any]:
    return function if is_prng_key(key) else jax.vmap(function)
