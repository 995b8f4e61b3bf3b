"""Rows at many times off the grid, each by its own margin of the exact conditional.

That is the law of `Draw.extension` for one new time, taken at all the times side by side. Its cost is linear
in their number, and it keeps none of the dependence between them, which a row's prediction does not need.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.linalg.blas import dtrsm

from lfpt.models.kernels import JITTER, Kernel
from lfpt.posterior.conditionals import each_draw
from lfpt.posterior.record import Record


def margins(record: Record, new: np.ndarray, time: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """The mean and the variance of each row's curve given each draw, by those two, process, sample and row.

    `time` has positions among the `new` times. A `subject` of -1 is one from the population.
    """
    trend, structure, size = record.terms.trend(new), record.structure, len(record.panel.grid)
    found = np.empty((2, record.n_processes, len(record.samples()), len(time)))
    known, strangers = np.flatnonzero(subject >= 0), np.flatnonzero(subject < 0)
    places, who = np.unique(subject[known], return_inverse=True)
    # Repeats make up a power of two, so that few shapes are compiled.
    padded = np.resize(new, 1 << (len(new) - 1).bit_length())
    for at, draw in each_draw(record):
        values, generator, root = draw.values, record.generator("margins", *at), draw.psi_root
        with jax.enable_x64(True):
            hyper = {name: values[name] for name in record.hyperparameters}
            between, own = (
                np.asarray(x)[: len(new)] for x in _psi_rows(record.kernel, padded, record.panel.grid, hyper)
            )
        across = dtrsm(1.0, root, between.T, lower=True).T
        sd = np.sqrt(np.maximum(own - np.einsum("nt,nt->n", across, across), 0))
        if structure.learns_covariance:
            sd /= np.sqrt(generator.chisquare(values["nu"] + size))
            across += np.outer(sd, generator.standard_normal(size))
        curves = np.vstack([values["mu"] - draw.mu0, values["Z"][places] - values["mu"]])
        white = dtrsm(1.0, root, curves.T, lower=True).T
        mu = values["mu0"] + across @ white[0] + trend @ values.get("coefficients", [])
        mu += np.sqrt(structure.mean_variance(values["nu"])) * sd * generator.standard_normal()
        mean, variance = mu[time], sd[time] ** 2
        mean[known] += np.einsum("rt,rt->r", across[time[known]], white[1 + who])
        if len(strangers):
            spread = across @ dtrsm(1.0, root, draw.factor, lower=True)
            variance[strangers] += np.einsum("nt,nt->n", spread, spread)[time[strangers]]
        found[:, *at] = mean, variance
    return found


@partial(jax.jit, static_argnums=0)
def _psi_rows(kernel: Kernel, new: Any, grid: Any, hyper: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
    """`Psi` between the new times and the grid, and its diagonal at the new times."""
    between, own = kernel._at(new[:, None], grid, hyper), kernel._at(new, new, hyper) + JITTER
    return hyper["sigma2"] * between, hyper["sigma2"] * own
