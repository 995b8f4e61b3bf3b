"""The samplers that `fit` offers, and the choice among them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, cast

import jax.numpy as jnp
from jax import random
from jaxtyping import Array
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from lfpt._util.messages import DataError, listing, one_of
from lfpt.inference.gibbs import GibbsKernel
from lfpt.inference.hybrid import HybridKernel
from lfpt.inference.paper import PaperKernel
from lfpt.inference.state import starting_hyper
from lfpt.inference.sweep import SweepKernel
from lfpt.models import link
from lfpt.models.covariances.inverse_wishart import InverseWishart
from lfpt.models.functions import model
from lfpt.models.model_data import ModelData
from lfpt.models.specification import Specification

SamplerName = Literal["auto", "gibbs", "hybrid", "paper", "nuts"]
# The most grid times, and rows for each subject, at which the hybrid sweep beats the Polya-Gamma one.
HYBRID_TIMES, HYBRID_ROWS = 40, 60
# On up to so many responses, the default model's sweeps arrive within about 100 iterations.
SMALL_STUDY, SHORT_WARMUP = 10_000, 250


@dataclass(frozen=True, eq=False)
class Sampler:
    """How to build a kernel, how long to run it, and which fields of its state go to `sample_stats`."""

    name: str
    build: Callable[[ModelData], MCMCKernel]
    warmup: int
    # The most iterations after warm-up, for each chain, of a run that goes on until converged.
    cap: int
    statistics: Mapping[str, str]
    # A sweep takes packed rows, and can take the processes one by one.
    is_sweep: bool = True

    def usual_warmup(self, spec: Specification) -> int:
        """The more responses there are, the longer chains take to reach the posterior from their start."""
        is_small = spec.model.covariance.is_rough and len(spec.panel.level) <= SMALL_STUDY
        return min(self.warmup, SHORT_WARMUP) if self.is_sweep and is_small else self.warmup


def _nuts(data: ModelData) -> NUTS:
    return NUTS(partial(model, data), init_strategy=partial(_start_site, data=data))


def _start_site(site: dict[str, Any], data: ModelData) -> Array | None:
    """Start NUTS where the sweeps start: dispersed hyperparameters, and the rest near its prior mean."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    key, shape, name = site["kwargs"]["rng_key"], site["fn"].shape(), site["name"]
    if data.hazard and name.startswith(data.hazard.prefix):
        data = data.hazard
    name = name.removeprefix(data.prefix)
    if name not in data.starts:
        name = "curve_sd" if name == "height" else name.removeprefix(link.PREFIX)
    if name in data.starts:
        return starting_hyper(key, data, shape)[name]
    if name.startswith("imputed_") and data.imputation:
        return data.imputation.start[data.imputation.cells_of(int(name.removeprefix("imputed_")))]
    if name == "slope_root":
        return jnp.eye(shape[-1])
    if name == "slope_spread":
        return site["fn"].mean * random.uniform(key, shape, minval=0.1, maxval=1.1)
    if name in ("scale_share", "stayer_mix", "stayer_uniform", "gap_sd", "cluster_sd", "covariate_sd"):
        return jnp.broadcast_to(site["fn"].mean, shape)
    return jnp.broadcast_to(site["fn"].mean, shape) + random.uniform(key, shape, minval=-0.5, maxval=0.5)


ACCEPTANCE = {"acceptance_rate": "accept_prob"}
DIVERGING = {"diverging": "adaptation.joint_hmc.diverging"}
GIBBS = Sampler("gibbs", GibbsKernel, warmup=500, cap=100_000, statistics=ACCEPTANCE)
HYBRID = Sampler("hybrid", HybridKernel, warmup=500, cap=50_000, statistics=ACCEPTANCE | DIVERGING)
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


def choose_sampler(name: Any, spec: Specification, shards: int = 1) -> Sampler:
    """The named sampler. "auto" is the sweep that suits the data's shape, or NUTS if neither can be used."""
    panel = spec.panel
    if one_of("sampler", name, SamplerName) == "auto":
        rows = len(panel.level) * spec.family.rows_per_process
        is_short = len(panel.grid) <= HYBRID_TIMES and rows <= HYBRID_ROWS * len(panel.subjects)
        sampler = HAMILTONIAN if refusal(GIBBS, spec) else HYBRID if is_short else GIBBS
    else:
        sampler = SAMPLERS[name]
    if reason := refusal(sampler, spec):
        raise DataError(reason)
    if shards > 1 and sampler not in (GIBBS, HYBRID):
        raise DataError(
            f'shards= needs the sampler "gibbs" or "hybrid", and this fit takes "{sampler.name}".'
        )
    if shards > 1 and spec.model.imputation:
        raise DataError('shards= does not go with missing_covariates="impute". Leave shards= out.')
    if shards > len(panel.subjects):
        raise DataError(
            f"shards= can be {len(panel.subjects):,} at most, the number of subjects; got {shards:,}."
        )
    return sampler


def refusal(sampler: Sampler, spec: Specification) -> str:
    """Why a sampler cannot take this model with these priors, or "" if it can."""
    if not sampler.is_sweep:
        factors = spec.model.imputation.factors(spec.panel) if spec.model.imputation else []
        return (
            f"NUTS cannot impute the levels of {listing(factors)}. Take a model and priors that "
            'sampler="gibbs" can fit, or missing_covariates="drop".'
        ) * bool(factors)
    model, is_paper = spec.model, sampler is PAPER
    if is_paper and (model.absorbing or model.clusters or spec.family.cuts):
        return 'The paper\'s sampler takes no absorbing=, cluster= or cumulative family. Use sampler="auto".'
    if not spec.has_curves:
        return ""
    is_wishart = isinstance(model.covariance, InverseWishart)
    if not is_wishart or (is_paper and not (model.mean.n_curves or model.terms)):
        sweeps = [GIBBS.name, HYBRID.name] * (is_wishart and not GibbsKernel._refusal(spec.priors))
        return f"The {model.name} model needs sampler= to be one of {listing([*sweeps, HAMILTONIAN.name])}."
    if is_paper and (model.terms or spec.family.has_link or spec.kernel._parameters != ("rho",)):
        return (
            "The paper's sampler takes no covariates, no shared or linked stages, no trend, and no kernel "
            'with a parameter other than rho. Use sampler="auto".'
        )
    return cast(type[SweepKernel], sampler.build)._refusal(spec.priors)


def other_sweep(name: str, spec: Specification) -> str | None:
    """A sweep to try in place of this sampler, if the model takes one."""
    other = HYBRID if name == GIBBS.name else GIBBS
    return None if refusal(other, spec) or not spec.has_curves else other.name
