"""Draws of the curves to which the terms are added, at any times: `mu`, `Sigma` and subjects' `Z`.

One of the population is in a new cluster of each tier, whose spread adds to `Sigma`.
"""

from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int

from lfpt._util.messages import DataError, one_of
from lfpt.posterior.cluster_curves import ClusterCurves, members
from lfpt.posterior.conditionals import each_draw
from lfpt.posterior.draws import Posterior
from lfpt.posterior.requests import Times

Method = Literal["exact", "student_t"]
Curve = Float[np.ndarray, "process sample time"]
ByRow = Float[np.ndarray, "process sample row"]
Subjects = Float[np.ndarray, "process sample subject time"]


def check_method(posterior: Posterior, method: str) -> None:
    """Refuse an unknown rule for new times, and Student's for a model whose curves are Gaussian."""
    if one_of("method", method, Method) not in posterior.model.covariance.continuations:
        raise DataError(f"Curves of the {posterior.model.name} model are not Student t. Leave method= out.")


def mean_draws(posterior: Posterior, times: Times) -> Curve:
    """`mu`."""
    mu = _with_room(posterior.by_process("mu"), times)
    for at, draw in each_draw(posterior, times.new) if len(times.new) else ():
        mu[at][-len(times.new) :] = draw.extension.mu
    return mu[..., times.place]


def population_draws(posterior: Posterior, times: Times) -> tuple[Curve, Curve]:
    """`mu` and each process's own variance. On the grid these are the stored draws, plus the clusters'."""
    mu, variance = (posterior.by_process(name) for name in ("mu", "variance"))
    if posterior.link:
        variance = np.maximum(variance - posterior.loaded(posterior.link.by_process("variance"), 2), 0)
    mu, variance = _with_room(mu, times), _with_room(variance, times)
    new, before = np.s_[len(posterior.panel.grid) :], np.searchsorted(posterior.panel.grid, times.new) - 1
    for at, draw in each_draw(posterior, times.new) if len(times.new) else ():
        mu[at][new], variance[at][new] = draw.extension.mu, draw.new_variances(before)
    return mu[..., times.place], variance[..., times.place] + ClusterCurves.at(
        posterior, times.values
    ).variance()


def common_draws(posterior: Posterior, times: Times) -> Curve | None:
    """What one standard deviation of any link adds to each process."""
    link = posterior.link
    return posterior.loaded(np.sqrt(population_draws(link, times)[1])) if link else None


def covariance_draws(
    posterior: Posterior, times: Times, samples: Int[np.ndarray, " sample"]
) -> tuple[Curve, Float[np.ndarray, "process sample time time"]]:
    """`mu` and the whole of each process's own covariance over the population, for these samples."""
    mu, sigma = own_covariance_draws(posterior, times, samples)
    if posterior.clusters:
        sigma += ClusterCurves.at(posterior, times.values).covariance(samples=samples)
    return mu, sigma


def own_covariance_draws(
    posterior: Posterior, times: Times, samples: Int[np.ndarray, " sample"]
) -> tuple[Curve, Float[np.ndarray, "process sample time time"]]:
    """The same within a cluster: `mu` and `Sigma`."""
    shape = posterior.family.n_processes, len(samples), len(times.place)
    mu, sigma = np.empty(shape), np.empty((*shape, shape[-1]))
    for at, draw in each_draw(posterior, times.new, samples):
        mu[at] = np.append(draw.values["mu"], draw.extension.mu if len(times.new) else [])[times.place]
        factor = draw.factor[times.place]
        sigma[at] = factor @ factor.T
    return mu, sigma


def subject_draws(
    posterior: Posterior, times: Times, places: Int[np.ndarray, " subject"], method: str
) -> Subjects:
    """`Z` of the subjects at these positions. One whose clusters are not known is in new ones."""
    generators = [posterior.generator("subject", [place]) for place in places]
    curves, cluster = posterior.by_process("Z")[:, :, places], members(posterior.panel)[places]
    if not len(times.new) and np.all(cluster >= 0):
        return curves[..., times.place]
    shifts, link = posterior.shifts(places)[..., None], posterior.link
    curves = curves - shifts - (posterior.loaded(link.by_process("Z")[:, :, places]) if link else 0)
    curves -= ClusterCurves.at(posterior, posterior.panel.grid).fitted(cluster)
    curves = _continued(posterior, times, curves, generators, method) + shifts
    clusters = ClusterCurves.at(posterior, times.values)
    for at, place in enumerate(places) if posterior.clusters else ():
        curves[:, :, [at]] += clusters.drawn(posterior.generator("clusters", [place]), 1, cluster[at])
    return curves + posterior.loaded(subject_draws(link, times, places, method)) if link else curves


def new_subject_draws(posterior: Posterior, times: Times, method: str) -> Curve:
    """One more subject's curve for each draw."""
    generator = posterior.generator("new_subject")
    model = posterior.model
    curves = posterior.by_process("mu").copy()
    n_curves = len(posterior.panel.subjects) + model.mean.n_curves
    divisors = model.covariance.predictive_divisors(generator, posterior.hyper, n_curves)
    white = generator.standard_normal(curves.shape)
    for at, draw in each_draw(posterior):
        root = draw.predictive_root()
        curves[at] += root @ white[at][: root.shape[1]] / divisors[at]
    own = _continued(posterior, times, curves[:, :, None], [generator], method)[:, :, 0]
    own += ClusterCurves.at(posterior, times.values).drawn(posterior.generator("new clusters"), 1)[:, :, 0]
    if model.stayers:
        own += posterior.new_shifts(generator.random((own.shape[1], 1)))
    return own + posterior.loaded(new_subject_draws(posterior.link, times, method)) if posterior.link else own


def marginals(
    posterior: Posterior,
    new: Float[np.ndarray, " new"],
    time: Int[np.ndarray, " row"],
    subject: Int[np.ndarray, " row"],
) -> tuple[ByRow, ByRow, ByRow | None]:
    """The mean and the variance of each row's curve, at positions among many new times, each taken alone.

    The last is as from `common_draws`. A `subject` of -1 is one from the population.
    """
    found = np.empty((2, *posterior.hyper["mu0"].shape, len(time)))
    known, strangers = np.flatnonzero(subject >= 0), np.flatnonzero(subject < 0)
    places, who = np.unique(subject[known], return_inverse=True)
    before = np.searchsorted(posterior.panel.grid, new) - 1
    for at, draw in each_draw(posterior, new, jointly=False):
        (mu, across, root), deviations = draw.extension, draw.values["Z"][places] - draw.values["mu"]
        mean, variance = mu[time], np.sum(root**2, axis=1)[time]
        mean[known] += np.einsum("rt,rt->r", across[time[known]], draw.whiten(deviations)[who])
        if len(strangers):
            variance[strangers] = draw.new_variances(before)[time[strangers]]
        found[:, *at] = mean, variance
    clusters, cluster = ClusterCurves.at(posterior, new), members(posterior.panel)[subject[known]]
    found[0][..., known] += posterior.shifts(subject[known]) + clusters.known(cluster, time[known])[0]
    found[1][..., strangers] += clusters.variance()[..., time[strangers]]
    if not posterior.link:
        return found[0], found[1], None
    mean, variance, _ = marginals(posterior.link, new, time, subject)
    return found[0] + posterior.loaded(mean), found[1], posterior.loaded(np.sqrt(variance))


def _continued(
    posterior: Posterior, times: Times, on_grid: Subjects, generators: list[np.random.Generator], method: str
) -> Subjects:
    """Carry curves to the wanted times, each with random numbers from its own generator."""
    if not len(times.new):
        return on_grid[..., times.place]
    curves, size = _with_room(on_grid, times), on_grid.shape[-1]
    for place, generator in enumerate(generators):
        curves[:, :, place, size:] = generator.standard_normal((*curves.shape[:2], len(times.new)))
    if method == "student_t":
        chi2 = np.stack([each.chisquare(posterior.by_process("nu") + size) for each in generators], axis=-1)
    draw: Any
    for at, draw in each_draw(posterior, times.new):
        known, white = curves[at][:, :size], curves[at][:, size:]
        if method == "student_t":
            white[:] = draw.continue_by_student_t(known, white, chi2[at])
        else:
            mu, across, root = draw.extension
            white[:] = (
                mu + draw.whiten(known - draw.values["mu"]) @ across.T + white[:, : root.shape[1]] @ root.T
            )
    return curves[..., times.place]


def _with_room(on_grid: np.ndarray, times: Times) -> np.ndarray:
    return np.concatenate([on_grid, np.empty((*on_grid.shape[:-1], len(times.new)))], axis=-1)
