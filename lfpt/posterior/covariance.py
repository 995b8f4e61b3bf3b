"""`Sigma`, which a fit does not store, from its conjugate conditional given each stored draw."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lfpt.models.kernels import psi_matrix
from lfpt.posterior.record import Record

# Matrices are built for this many draws at a time.
CHUNK = 100


def conditional_scales(record: Record) -> Iterator[tuple[slice, np.ndarray]]:
    """Chunks of samples, each with the scale of the inverse Wishart that `Sigma` follows given the rest.

    The scale is `Psi + sum_i (Z_i - mu)(Z_i - mu)' + (mu - mu0)(mu - mu0)' / (nu - 3)`, with the axes stage,
    sample, time and time. The degrees of freedom are `nu + n + T`.
    """
    draws = {name: record.by_stage(name) for name in record.draws}
    for start in range(0, draws["nu"].shape[1], CHUNK):
        samples = slice(start, start + CHUNK)
        chunk = {name: x[:, samples] for name, x in draws.items()}
        hyper: dict[str, Any] = {name: chunk[name][..., None, None] for name in record.laws}
        with jax.enable_x64(True):
            psi = np.asarray(psi_matrix(record.kernel, record.panel.grid, hyper))
        mu = chunk["mu"][..., None, :]
        rows = np.concatenate([chunk["Z"] - mu, (mu - hyper["mu0"]) / np.sqrt(hyper["nu"] - 3)], axis=-2)
        yield samples, psi + rows.mT @ rows


def draw_new_subject(record: Record) -> np.ndarray:
    """One more subject's curve for each draw, with the axes stage, sample and time.

    `N(mu, Sigma)` with `Sigma` integrated out is a multivariate Student t on `nu + n + 1` degrees of freedom.
    """
    generator, mu = record.generator("new_subject"), record.by_stage("mu")
    chi2 = generator.chisquare(record.by_stage("nu") + len(record.panel.subjects) + 1)
    white = generator.standard_normal(mu.shape) / np.sqrt(chi2)[..., None]
    parts = [np.linalg.cholesky(scale) @ white[:, at, :, None] for at, scale in conditional_scales(record)]
    return mu + np.concatenate(parts, axis=1)[..., 0]
