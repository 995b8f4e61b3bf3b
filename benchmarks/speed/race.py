"""Least bulk ESS per second, after warm-up and compilation, of the default sampler and of its rivals."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpyro.infer import NUTS

from benchmarks.speed.fits import FITS
from lfpt._util.convergence import convergence_statistics
from lfpt._util.sharing import one_blas_thread
from lfpt.analysis.resolution import grids
from lfpt.api.fitting import prepare
from lfpt.inference import samplers
from lfpt.models import link
from lfpt.models.functions import model
from lfpt.models.model_data import ModelData, model_data
from lfpt.runtime.blocks import Chains

CHAINS = 4
LEAST_ESS = 200
NUTS_WARMUP = 300
# Followed beside the hyperparameters, where the model has them.
FOLLOWED = ("mu", "variance", "curve_sd", "slope_sd", "hazard_mu0", "hazard_curve_sd")
HEADER = "data | subjects | times | `auto` takes | ESS/s | NUTS | ratio | `paper` | ratio"


class Speed(NamedTuple):
    """ESS per second, and whether the ESS was too small to be more than an upper bound."""

    rate: float
    is_bound: bool

    def beside(self, ours: "Speed") -> str:
        """This rival's figure, and how many times as fast we are."""
        sign = "unknown" if ours.is_bound else f"{'> ' * self.is_bound}{ours.rate / self.rate:.1f}"
        return f"{self} | {sign}"

    def __str__(self) -> str:
        return f"{'< ' * self.is_bound}{self.rate:.3g}"


def race(name: str, seconds: float, is_paper: bool) -> str:
    """One row of the table. A sampler stops at these seconds of sampling, and the paper's at a quarter."""
    spec = prepare(**FITS[name](), model="paper" if is_paper else None)
    if spec.panel.has_free_grid:
        spec = replace(spec, panel=replace(spec.panel, grid=grids(spec)[0], has_free_grid=False))
    data = model_data(spec)
    chosen = samplers.choose_sampler("auto", spec)
    ours = measure(chosen, data, chosen.usual_warmup(spec), seconds, 4 * LEAST_ESS)
    rival = replace(samplers.HAMILTONIAN, build=_nuts)
    # Each stage alone, and only for as long as it needs: faster than NUTS on the whole ordinal model.
    is_separable = spec.panel.is_ordinal and not spec.family.has_link and data.hazard is None
    parts = map(_seen, data.separated()) if is_separable else [data]
    stages = [measure(rival, part, NUTS_WARMUP, seconds) for part in parts]
    nuts = Speed(1 / sum(1 / each.rate for each in stages), any(each.is_bound for each in stages))
    shape = f"{data.n_subjects:,} | {len(data.times)}"
    row = f"{name} | {shape} | {chosen.name} | {ours} | {nuts.beside(ours)}"
    if data.effects is not None:
        return f"{row} | |"
    return f"{row} | {measure(samplers.PAPER, data, 100, seconds / 4).beside(ours)}"


def measure(
    sampler: samplers.Sampler, data: ModelData, warmup: int, seconds: float, wanted: int = LEAST_ESS
) -> Speed:
    """Sample until the least ESS over the hyperparameters, `mu` and `variance` is reached, or time is up."""
    names = [*data.hyperparameters, *(name for name in FOLLOWED if name in data.quantities)]
    names += [
        name for name in data.quantities if name.removeprefix(link.PREFIX) in names and name not in names
    ]
    kept, done, spent, next_check = [], 0, 0.0, min(4.0, seconds)
    with jax.enable_x64(True), one_blas_thread():
        chains = Chains(sampler, data, CHAINS, warmup)
        for block in chains.blocks(chains.start(seed=0)):
            if (done := done + block.length) - block.length < warmup:
                continue
            kept.append(np.dstack([block.values[name].reshape(CHAINS, block.length, -1) for name in names]))
            if (spent := spent + block.seconds) < next_check or len(kept) * block.length < 20:
                continue
            ess = float(np.nan_to_num(convergence_statistics(np.hstack(kept))[1], nan=CHAINS).min())
            if ess >= wanted or spent >= seconds:
                break
            next_check = min(1.2 * spent, seconds)
    return Speed(ess / spent, ess < LEAST_ESS)


def _nuts(data: ModelData) -> NUTS:
    """The non-centred model, with a dense mass for the hyperparameters, and shallower trees in warm-up."""
    return NUTS(
        partial(model, data),
        init_strategy=partial(samplers._start_site, data=data),
        dense_mass=[data.hyperparameters],
        max_tree_depth=(8, 10),
    )


def _seen(data: ModelData) -> ModelData:
    """One process's rows, as binary responses for the model function."""
    seen = np.asarray(data.seen[0])
    rows = {name: np.asarray(getattr(data, name))[..., seen] for name in ("subject", "point", "seen", "yes")}
    effects = data.effects and data.effects._replace(x=data.effects.x[seen])
    return replace(data, **rows, level=rows["yes"][0].astype(int), effects=effects)
