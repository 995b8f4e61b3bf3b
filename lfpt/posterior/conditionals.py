"""What a fit does not store, drawn given what it does: the terms' curves, `Sigma`, and new times."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from lfpt._util.sharing import one_blas_thread
from lfpt.models import link
from lfpt.models.covariances.base import Draw
from lfpt.models.kernels import JITTER, Kernel, psi_matrix
from lfpt.posterior.cluster_curves import ClusterCurves, members
from lfpt.posterior.draws import Posterior

# Psi is built for as many draws at a time as have about this many cells.
CHUNK_CELLS = 500_000
NO_TIMES = np.empty(0)


def column_curve(
    posterior: Posterior, column: int, new: Float[np.ndarray, " new"]
) -> Float[np.ndarray, "process sample time+new"]:
    """The function of one of the terms' columns, with what its bases leave at the new times drawn too."""
    terms, grid, curve = posterior.terms, posterior.panel.grid, np.zeros(())
    generator = posterior.generator("remainder", [column])
    for place, function in enumerate(terms.functions):
        if function.column == column:
            coefficients = posterior.by_process("coefficients")[..., terms.owner == place]
            spreads = terms.spreads(place, posterior.by_process)
            curve = curve + function.basis.curve(grid, new, coefficients, spreads, generator)
    return curve


def each_draw(
    posterior: Posterior,
    new: Float[np.ndarray, " new"] = NO_TIMES,
    samples: Int[np.ndarray, " sample"] | None = None,
    jointly: bool = True,
) -> Iterator[tuple[tuple[int, int], Draw]]:
    """Every process's draws, or those in `samples`, each with its place in an array by process and sample.

    Unless taken `jointly`, each new time has its marginal alone, which is all that one row needs.
    A draw's curves are the process's own, without any link or cluster, and as if all subjects were movers.
    """
    grid, model, hyper = posterior.panel.grid, posterior.model, posterior.hyper
    samples = posterior.samples() if samples is None else samples
    times, arrays = np.append(grid, new), {name: posterior.by_process(name) for name in posterior.draws}
    # Repeats make up a power of two, and fill the last chunk, so that few shapes are compiled.
    padded = new if jointly else np.resize(new, 1 << (len(new) - 1).bit_length())
    size = int(np.clip(CHUNK_CELLS // (len(times) * len(times if jointly else grid)), 1, 100))
    design = model.mean.design(posterior.panel, times)
    none = np.broadcast_to(0.0, (*hyper["mu0"].shape, len(times)))
    trend = sum((column_curve(posterior, column, new) for column in posterior.terms.trend_columns), none)

    clusters = ClusterCurves.at(posterior, grid)

    def completed(at: tuple[int, int], psi: np.ndarray, *blocks: np.ndarray) -> Draw:
        values, (between, among) = {k: x[at] for k, x in arrays.items()}, (x[: len(new)] for x in blocks)
        values = link.own_part(values) if model.family.has_link else values
        if model.stayers:
            values["Z"] = values["Z"] - model.stayers.shift(values["stayer"])[:, None]
        if posterior.clusters:
            values["Z"] = values["Z"] - clusters.fitted(members(posterior.panel), [at[1]])[at[0], 0]
        centre, variance = model.mean.centre(values, design) + trend[at], model.mean.variance(values)
        generator = partial(posterior.generator, place=at)
        return model.covariance.draw(values, generator, centre, variance, psi, between, among)

    with one_blas_thread():
        for process, first in product(range(model.family.n_processes), range(0, len(samples), size)):
            chunk = samples[first : first + size]
            with jax.enable_x64(True):
                own = {name: x[process, np.resize(chunk, size)] for name, x in hyper.items()}
                own["sigma2"] = model.covariance.psi_scale(own) * own["sigma2"]
                blocks = jax.device_get(_psi_blocks(posterior.kernel, jointly, grid, padded, own))
            for place, (sample, *parts) in enumerate(zip(chunk, *blocks, strict=False), first):
                yield (process, place), completed((process, sample), *parts)


@partial(jax.jit, static_argnums=(0, 1))
def _psi_blocks(kernel: Kernel, jointly: bool, grid: Any, new: Any, hypers: Any) -> tuple[jax.Array, ...]:
    def blocks(hyper: dict[str, jax.Array]) -> tuple[jax.Array, ...]:
        diagonal = hyper["sigma2"] * (kernel._at(new, new, hyper) + JITTER)
        among = psi_matrix(kernel, new, hyper) if jointly else diagonal
        return psi_matrix(kernel, grid, hyper), hyper["sigma2"] * kernel._at(new[:, None], grid, hyper), among

    return jax.vmap(blocks)(hypers)
