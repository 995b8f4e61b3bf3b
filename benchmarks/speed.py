"""Least bulk ESS per second of the Gibbs sweep and of NUTS, in one run: python -m benchmarks.speed [CASE ...]

The least is over the hyperparameters, `mu` and the diagonal of `Sigma`. Seconds are those after warm-up,
less compilation. Each sampler makes four chains.
"""

import platform
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np

import lfpt
from benchmarks import cases
from lfpt.posterior.diagnostics import diagnose

CHAINS = 4
# Iterations of each chain after warm-up, for the sweep and for NUTS.
DRAWS = {
    "valence": (2_000, 400),
    "amenorrhea": (6_000, 400),
    "madras": (8_000, 600),
    "toenail": (12_000, 600),
}
NUTS_WARMUP = 300


class Speed(NamedTuple):
    """The slowest quantity, its effective sample size, and the time that it took."""

    quantity: str
    ess: float
    seconds: float

    def __str__(self) -> str:
        return f"{self.ess / self.seconds:.1f} | {self.ess:.0f} on `{self.quantity}` in {self.seconds:.0f} s"


def speed(fits: list[lfpt.Fit]) -> Speed:
    """Pool the chains of these fits."""
    posteriors = [fit.idata.posterior for fit in fits]
    draws = {
        name: np.concatenate([each[name] for each in posteriors]) for name in posteriors[0] if name != "Z"
    }
    ess = diagnose(draws, fits[0]._record)["ess_bulk"]
    return Speed(ess.idxmin(), ess.min(), sum(each.attrs["sampling_time"] for each in posteriors))


def race(name: str) -> str:
    """One row of the table. NUTS runs chain by chain: vectorised, each would wait for the slowest."""
    panel, options = cases.panel(name), {"priors": cases.priors(*cases.PRIORS[name]), "progress": False}
    gibbs = speed([lfpt.fit(panel, sampler="gibbs", chains=CHAINS, draws=DRAWS[name][0], **options)])
    options |= {"sampler": "nuts", "chains": 1, "warmup": NUTS_WARMUP, "draws": DRAWS[name][1]}
    nuts = speed([lfpt.fit(panel, seed=seed, **options) for seed in range(CHAINS)])
    return f"| {name} | {gibbs} | {nuts} | {gibbs.ess / gibbs.seconds / (nuts.ess / nuts.seconds):.2f} |"


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - DRAWS.keys():
        sys.exit(f"There is no case {', '.join(unknown)}. The cases are {', '.join(DRAWS)}.")
    warnings.simplefilter("ignore", UserWarning)  # The runs are of a fixed length, converged or not.
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()[0].device_kind}\n")
    print("| data | Gibbs, ESS/s | from | NUTS, ESS/s | from | ratio |\n|---|---|---|---|---|---|")
    for case in sys.argv[1:] or DRAWS:
        print(race(case), flush=True)
