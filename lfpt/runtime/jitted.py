"""NumPyro's `MCMC` for one chain of one process, as two pure functions.

`MCMC.run` compiles anew on every call, with the data as constants. Here it runs inside one jitted function of
the data and the state, so one compilation serves warm-up, sampling and every later fit of the same shape.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
from jax import random
from jaxtyping import Array
from numpyro.infer import MCMC

from lfpt.inference.samplers import Sampler
from lfpt.models.model_data import ModelData
from lfpt.runtime import snapshot


class Plan(NamedTuple):
    """What is compiled in. A sweep has no `schedule`: it reads the length of warm-up from its state."""

    sampler: Sampler
    schedule: int | None
    length: int


@partial(jax.jit, static_argnames="plan")
def start(data: ModelData, seed: Any, call: Any, warmup: Any, plan: Plan) -> Any:
    """The state before warm-up. Each call has a key of its own, on whatever hardware it runs."""
    key = random.fold_in(random.key(seed, impl="threefry2x32"), call)
    return plan.sampler.build(data).init(
        key, warmup if plan.schedule is None else plan.schedule, None, (), {}
    )


@partial(jax.jit, static_argnames="plan")
def advance(data: ModelData, state: Any, plan: Plan) -> tuple[Any, dict[str, Array]]:
    """The state after a block of iterations, and the values of each."""
    statistics = plan.sampler.statistics
    mcmc = MCMC(
        plan.sampler.build(data),
        num_warmup=plan.schedule or 0,
        num_samples=plan.length,
        progress_bar=False,
    )
    mcmc.post_warmup_state = state
    mcmc.run(state.rng_key, extra_fields=tuple(statistics.values()))
    sites, fields = mcmc.get_samples(), mcmc.get_extra_fields()
    values = {name: sites[name] for name in data.quantities}
    return mcmc.last_state, values | {name: fields[field] for name, field in statistics.items()}


def advance_arrays(data: ModelData, arrays: snapshot.Arrays, plan: Plan) -> tuple[snapshot.Arrays, Any]:
    """The same, from and to a state's named arrays."""
    like = start.eval_shape(data, 0, 0, 0, plan)
    state, values = advance(data, snapshot.state_from(arrays, like), plan)
    return snapshot.named_arrays(state), values
