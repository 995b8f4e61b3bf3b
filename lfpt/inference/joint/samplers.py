"""The samplers that `fit_joint` offers, and the choice among them."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, cast

from jax import random
from jaxtyping import Array
from numpyro.infer import NUTS

from lfpt._util.messages import one_of
from lfpt.inference.gibbs import GibbsKernel
from lfpt.inference.hybrid import HybridKernel
from lfpt.inference.joint.sweep import JointKernel
from lfpt.inference.samplers import (
    ACCEPTANCE,
    GIBBS,
    HAMILTONIAN,
    HYBRID,
    Sampler,
    _start_site,
    choose_sampler,
)
from lfpt.models.joint_data import JointData
from lfpt.models.joint_function import joint_model
from lfpt.models.joint_specification import JointSpecification, prefix

JointSamplerName = Literal["auto", "gibbs", "hybrid", "nuts"]
# With more for each subject the ties mix slowest, so the cheaper sweep of the items is the better.
HYBRID_PROMPTS = 16


def _nuts(data: JointData) -> NUTS:
    return NUTS(partial(joint_model, data), init_strategy=partial(_start, data=data))


def _start(site: dict[str, Any], data: JointData) -> Array | None:
    """Start an item's sites as those of a fit, and the others about their prior means."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    for place, item in enumerate(data.items):
        if site["name"].startswith(prefix(place)):
            return _start_site(site, replace(item, prefix=prefix(place)))
    spread = random.uniform(site["kwargs"]["rng_key"], site["fn"].shape(), minval=-0.5, maxval=0.5)
    return site["fn"].mean + spread


# In the order of what they can take: the last that any item needs serves all.
SAMPLERS = {
    sampler.name: sampler
    for sampler in (
        replace(
            HYBRID,
            build=cast(Any, partial(JointKernel, HybridKernel)),
            statistics=ACCEPTANCE | {"diverging": "diverging"},
        ),
        replace(GIBBS, build=cast(Any, partial(JointKernel, GibbsKernel))),
        replace(HAMILTONIAN, build=cast(Any, _nuts)),
    )
}


def choose_joint_sampler(name: Any, spec: JointSpecification) -> Sampler:
    """The named sampler, which sweeps all the items."""
    one_of("sampler", name, JointSamplerName)
    chosen = [choose_sampler(name, each).name for each in spec.items.values()]
    if name == "auto" and len(spec.prompts) > HYBRID_PROMPTS * len(spec.panels[0].subjects):
        chosen.append(GIBBS.name)
    return SAMPLERS[max(chosen, key=list(SAMPLERS).index)]
