"""The samplers that `fit` offers, and the choice among them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import random
from jaxtyping import Array
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from lfpt.data.messages import DataError, listing, one_of
from lfpt.models.functions import model
from lfpt.models.problem import Problem
from lfpt.models.structures import NONPARAMETRIC
from lfpt.sampling.gibbs import GibbsKernel
from lfpt.sampling.hybrid import HybridKernel
from lfpt.sampling.paper import PaperKernel
from lfpt.sampling.state import starting_hyper

# The most grid times, and rows for each subject, at which trajectories beat the Polya-Gamma sweep.
HYBRID_TIMES, HYBRID_ROWS = 40, 60


@dataclass(frozen=True, eq=False)
class Sampler:
    """How to build a kernel, how long to run it, and which fields of its state go to `sample_stats`."""

    name: str
    build: Callable[[Problem], MCMCKernel]
    warmup: int
    # The most iterations after warm-up, for each chain, of a run that goes on until converged.
    cap: int
    statistics: Mapping[str, str]
    # A sweep takes packed rows, and can take separate stages one by one.
    is_sweep: bool = True


def _nuts(problem: Problem) -> NUTS:
    return NUTS(partial(model, problem), init_strategy=partial(_start_site, problem=problem))


def _start_site(site: dict[str, Any], problem: Problem) -> Array | None:
    """Start NUTS where the sweeps start: dispersed hyperparameters, and the rest near its prior mean."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    key, shape = site["kwargs"]["rng_key"], site["fn"].shape()
    if site["name"] in problem.starts:
        return starting_hyper(key, problem, shape)[site["name"]]
    return jnp.broadcast_to(site["fn"].mean, shape) + random.uniform(key, shape, minval=-0.5, maxval=0.5)


ACCEPTANCE = {"acceptance_rate": "accept_prob"}
GIBBS = Sampler("gibbs", GibbsKernel, warmup=500, cap=100_000, statistics=ACCEPTANCE)
HYBRID = Sampler("hybrid", HybridKernel, warmup=500, cap=50_000, statistics=ACCEPTANCE)
PAPER = Sampler("paper", PaperKernel, warmup=10_000, cap=40_000, statistics={})
HAMILTONIAN = Sampler(
    "nuts",
    _nuts,
    warmup=500,
    cap=5_000,
    statistics={
        "diverging": "diverging",
        "energy": "energy",
        "n_steps": "num_steps",
        "acceptance_rate": "accept_prob",
        "step_size": "adapt_state.step_size",
    },
    is_sweep=False,
)
SAMPLERS = {sampler.name: sampler for sampler in (GIBBS, HYBRID, PAPER, HAMILTONIAN)}


def choose_sampler(name: Any, problem: Problem, shards: int = 1) -> Sampler:
    """The named sampler. "auto" is the sweep that suits the data's shape, or NUTS if neither can be used."""
    sampler = _named_sampler(name, problem)
    if shards > 1 and sampler not in (GIBBS, HYBRID):
        raise DataError(
            f'shards= needs the sampler "gibbs" or "hybrid", and this fit takes "{sampler.name}".'
        )
    if shards > problem.n_subjects:
        raise DataError(
            f"shards= can be {problem.n_subjects:,} at most, the number of subjects; got {shards:,}."
        )
    return sampler


def _named_sampler(name: Any, problem: Problem) -> Sampler:
    allowed = [GIBBS.name, HYBRID.name] * problem.structure.learns_covariance + [HAMILTONIAN.name]
    if one_of("sampler", name, ["auto", *SAMPLERS]) == "auto":
        if not problem.structure.learns_covariance or GibbsKernel._unmet_needs(problem):
            return HAMILTONIAN
        is_short = (
            len(problem.times) <= HYBRID_TIMES and len(problem.level) <= HYBRID_ROWS * problem.n_subjects
        )
        return HYBRID if is_short else GIBBS
    if problem.structure.name != NONPARAMETRIC.name and name not in allowed:
        raise DataError(f"The {problem.structure.name} model needs sampler= to be one of {listing(allowed)}.")
    if name == PAPER.name and (problem.effects is not None or problem.kernel._parameters != ("rho",)):
        raise DataError(
            "The paper's sampler takes no covariates, shared stages or trend, and no kernel with a parameter "
            'other than rho. Use sampler="gibbs".'
        )
    return SAMPLERS[name]
