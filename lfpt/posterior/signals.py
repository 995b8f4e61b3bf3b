"""Draws of curves of logits at any times. Every array here leads with the axes stage and sample."""

import numpy as np

from lfpt.data.messages import DataError, one_of
from lfpt.posterior.conditionals import each_draw
from lfpt.posterior.record import Record
from lfpt.posterior.requests import Times

METHODS = ("exact", "student_t")


def check_method(record: Record, method: str) -> None:
    """Refuse an unknown rule for new times, and Student's for a model whose curves are Gaussian."""
    if one_of("method", method, METHODS) == "student_t" and not record.structure.learns_covariance:
        raise DataError(f"Curves of the {record.structure.name} model are not Student t. Leave method= out.")


def mean_draws(record: Record, times: Times) -> np.ndarray:
    """`mu`."""
    mu = _with_room(record.by_stage("mu"), times)
    for at, draw in each_draw(record, times.new) if len(times.new) else ():
        mu[at][-len(times.new) :] = draw.extension.mu
    return mu[..., times.place]


def population_draws(record: Record, times: Times) -> tuple[np.ndarray, np.ndarray]:
    """`mu` and the diagonal of `Sigma`. On the grid these are the stored draws."""
    mu, variance = (_with_room(record.by_stage(name), times) for name in ("mu", "variance"))
    new = np.s_[len(record.panel.grid) :]
    for at, draw in each_draw(record, times.new) if len(times.new) else ():
        mu[at][new], variance[at][new] = draw.extension.mu, np.sum(draw.factor[new] ** 2, axis=1)
    return mu[..., times.place], variance[..., times.place]


def covariance_draws(record: Record, times: Times, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`mu` and the whole of `Sigma`, for these samples."""
    shape = record.n_processes, len(samples), len(times.place)
    mu, sigma = np.empty(shape), np.empty((*shape, shape[-1]))
    for at, draw in each_draw(record, times.new, samples):
        mu[at] = np.append(draw.values["mu"], draw.extension.mu if len(times.new) else [])[times.place]
        factor = draw.factor[times.place]
        sigma[at] = factor @ factor.T
    return mu, sigma


def subject_draws(record: Record, times: Times, places: np.ndarray, method: str) -> np.ndarray:
    """`Z` of the subjects at these positions, by subject and time."""
    generators = [record.generator("subject", place) for place in places]
    return _continued(record, times, record.by_stage("Z")[:, :, places], generators, method)


def new_subject_draws(record: Record, times: Times, method: str) -> np.ndarray:
    """One more subject's curve for each draw.

    With an inverse-Wishart `Sigma` integrated out, it is a multivariate Student t on the grid.
    """
    generator, structure, curves = record.generator("new_subject"), record.structure, record.by_stage("mu")
    if structure.learns_covariance:
        extra = len(record.panel.subjects) + (not structure.has_constant_mean)
        chi = np.sqrt(generator.chisquare(record.by_stage("nu") + extra))
    white, curves = generator.standard_normal(curves.shape), curves.copy()
    for at, draw in each_draw(record):
        factor = np.linalg.cholesky(draw.scale) / chi[at] if structure.learns_covariance else draw.factor
        curves[at] += factor @ white[at][: factor.shape[1]]
    return _continued(record, times, curves[:, :, None], [generator], method)[:, :, 0]


def _continued(
    record: Record, times: Times, on_grid: np.ndarray, generators: list[np.random.Generator], method: str
) -> np.ndarray:
    """Carry curves to the wanted times, each with random numbers from its own generator."""
    if not len(times.new):
        return on_grid[..., times.place]
    curves, size = _with_room(on_grid, times), on_grid.shape[-1]
    for place, generator in enumerate(generators):
        curves[:, :, place, size:] = generator.standard_normal((*curves.shape[:2], len(times.new)))
    if method == "student_t":
        chi2 = np.stack([each.chisquare(record.by_stage("nu") + size) for each in generators], axis=-1)
    for at, draw in each_draw(record, times.new):
        known, white = curves[at][:, :size], curves[at][:, size:]
        if method == "student_t":
            white[:] = draw.continue_by_student_t(known, white, chi2[at])
        else:
            white[:] = draw.continue_exactly(known, white)
    return curves[..., times.place]


def _with_room(on_grid: np.ndarray, times: Times) -> np.ndarray:
    return np.concatenate([on_grid, np.empty((*on_grid.shape[:-1], len(times.new)))], axis=-1)
