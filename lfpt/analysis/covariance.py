"""How a subject's logits vary together: the kernel, its practical range, `Sigma` and its components.

All but the range are over the population, so the clusters' spread is in them. So is what subjects' own slopes
add at the mean covariates, and an item's level.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from lfpt._util.messages import DataError, whole_number
from lfpt.analysis.intervals import pointwise, tidy, time_weights
from lfpt.data.parsing.times import Clock
from lfpt.models.kernel_choice import Absent
from lfpt.models.kernels import correlation_draws
from lfpt.posterior.cluster_curves import ClusterCurves
from lfpt.posterior.draws import Posterior
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.requests import Times
from lfpt.posterior.subject_effects import SubjectEffects

USUAL_LAGS = 101
# A matrix is drawn for fewer samples if all would have more cells than this, but for no fewer than these.
MOST_CELLS = 20_000_000
FEWEST_SAMPLES = 500


def kernel_table(posterior: Posterior, lags: Any, prob: float) -> pd.DataFrame:
    """A subject's covariance about `mu0` and any trend, a priori, at each lag about the window's middle."""
    panel = posterior.panel
    at = np.linspace(0, panel.window, USUAL_LAGS) if lags is None else _lag_numbers(posterior, lags)
    ends = [panel.time.min() + (panel.window + sign * at) / 2 for sign in (-1, 1)]
    draws = _kernel_draws(posterior, *ends)
    if effects := SubjectEffects.of(posterior):
        draws = draws + np.vecdot(*map(effects.usual_loadings, ends))
    return tidy(pointwise(draws.swapaxes(0, 1), prob), posterior.process_labels | {"lag": at})


def _kernel_draws(posterior: Posterior, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    model, hyper = posterior.model, posterior.hyper
    correlation = correlation_draws(posterior.kernel, first, second, hyper)
    hyper = {name: x[..., None] for name, x in hyper.items()}
    draws = (
        (1 + model.mean.variance(hyper)) * model.covariance.prior_mean(hyper) * hyper["sigma2"] * correlation
    )
    draws = draws + model.mean.centre_covariance(posterior.panel, first, second, hyper)
    one, other = (ClusterCurves.at(posterior, each) for each in (first, second))
    draws = draws + one.spreads() @ (one.basis * other.basis).T
    return (
        draws + posterior.loaded(_kernel_draws(posterior.link, first, second), 2) if posterior.link else draws
    )


def range_draws(posterior: Posterior) -> Float[np.ndarray, "process sample"] | None:
    """The kernel's practical range, if that can be had."""
    return (
        _ranges(posterior.living)
        if posterior.has_curves and not isinstance(posterior.kernel, Absent)
        else None
    )


def _ranges(posterior: Posterior) -> np.ndarray | None:
    """Where a stage has a link as well as its own curves, it is that of the one that has more variance."""
    own = posterior.kernel._range(posterior.hyper, posterior.panel)
    if own is None or not posterior.link or (common := _ranges(posterior.link)) is None:
        return own
    shared = posterior.loaded(posterior.link.by_process("variance"), 2).sum(axis=-1)
    return np.where(2 * shared > posterior.by_process("variance").sum(axis=-1), common, own)


def range_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    """The practical range of each process."""
    if (draws := _ranges(posterior)) is None:
        owner = posterior.model.covariance.summary(posterior.panel) or f"{posterior.model.name} model"
        raise DataError(f"The {owner} has no practical range: its correlation does not fade with the lag.")
    return tidy(pointwise(draws.T, prob), posterior.process_labels)


def sigma_table(posterior: Posterior, times: Times, prob: float, as_correlation: bool) -> pd.DataFrame:
    """`Sigma`, or its correlations, at each pair of times."""
    sigma = _sigma_draws(posterior, times)
    if as_correlation:
        sd = np.sqrt(sigma.diagonal(0, -2, -1))
        sigma /= sd[..., None] * sd[..., None, :]
        np.clip(sigma, -1, 1, out=sigma)
    labels = posterior.panel.clock.labels(times.values)
    estimates = np.stack([pointwise(stage, prob) for stage in sigma])
    return tidy(estimates, posterior.process_labels | {"time1": labels, "time2": labels})


def component_table(posterior: Posterior, count: Any, times: Times, prob: float) -> pd.DataFrame:
    """The leading eigenfunctions of `Sigma`, each times the standard deviation of its scores.

    Each time is weighted by the stretch around it, so that a crowd of times counts no more than a lone one.
    A draw's signs follow the components of the mean of `Sigma`, whose largest values are positive.
    """
    count = min(whole_number("count", count, 1), len(times.values))
    root = np.sqrt(time_weights(times.values))
    curves, shares = [], []
    for sigma in _sigma_draws(posterior, times):
        sigma *= root[:, None] * root
        reference = np.linalg.eigh(sigma.mean(axis=0))[1][:, ::-1].T[:count]
        reference *= np.sign(reference[np.arange(count), np.abs(reference).argmax(axis=1)])[:, None]
        variances, vectors = np.linalg.eigh(sigma)
        variances, vectors = np.maximum(variances[:, ::-1], 0), vectors[..., ::-1].mT[:, :count]
        sd = np.copysign(np.sqrt(variances[:, :count]), np.sum(vectors * reference, axis=-1))
        curves.append(pointwise(sd[..., None] * vectors / root, prob))
        shares.append(pointwise(variances[:, :count] / variances.sum(axis=1, keepdims=True), prob))
    labels = {"component": np.arange(1, count + 1), "time": posterior.panel.clock.labels(times.values)}
    table = tidy(np.stack(curves), posterior.process_labels | labels)
    table[["share", "share_lower", "share_upper"]] = np.repeat(np.concatenate(shares), len(root), axis=0)
    return table


def length_of_time(clock: Clock, value: Any, name: str) -> np.ndarray:
    """Lengths of time as numbers. Where times are dates or durations, durations will do as well as days."""
    return Clock("number" if clock.kind == "number" else "duration").numbers(value, name)


def _lag_numbers(posterior: Posterior, lags: Any) -> np.ndarray:
    numbers = np.unique(length_of_time(posterior.panel.clock, lags, "lags="))
    if numbers[0] < 0:
        raise DataError(f"lags= must be 0 or more; got {numbers[0]:g}.")
    return numbers


def _sigma_draws(posterior: Posterior, times: Times) -> Float[np.ndarray, "process sample time time"]:
    cells = posterior.family.n_processes * len(times.values) ** 2
    samples = posterior.samples(max(FEWEST_SAMPLES, MOST_CELLS // cells))
    sigma = covariance_draws(posterior, times, samples)[1]
    if posterior.link:
        sigma += posterior.loaded(covariance_draws(posterior.link, times, samples)[1], 2, samples)
    if effects := SubjectEffects.of(posterior):
        loadings = effects.usual_loadings(times.values, samples)
        sigma += loadings @ loadings.mT
    return sigma
