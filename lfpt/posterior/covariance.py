"""How a subject's logits vary together: the kernel, its practical range, `Sigma` and its components."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from lfpt.data.messages import DataError, whole_number
from lfpt.data.times import Clock
from lfpt.models.kernel_choice import Absent
from lfpt.posterior.intervals import pointwise, stage_labels, tidy, time_weights
from lfpt.posterior.record import Record
from lfpt.posterior.requests import Times
from lfpt.posterior.signals import covariance_draws

USUAL_LAGS = 101
# A matrix is drawn for fewer samples if all would have more cells than this, but for no fewer than these.
MOST_CELLS = 20_000_000
FEWEST_SAMPLES = 500


def kernel_table(record: Record, lags: Any, prob: float) -> pd.DataFrame:
    """`Psi` at each lag about the window's middle. The GLMM's is the variance of its intercepts."""
    at = np.linspace(0, record.panel.window, USUAL_LAGS) if lags is None else _lag_numbers(record, lags)
    hyper = {name: record.by_stage(name).T[..., None] for name in record.hyperparameters}
    correlation = np.ones(len(at))
    if record.structure.has_kernel:
        with jax.enable_x64(True):
            values = {name: jnp.asarray(x) for name, x in hyper.items()}
            middle = record.panel.time.min() + record.panel.window / 2
            first, second = jnp.asarray(middle - at / 2), jnp.asarray(middle + at / 2)
            by_draw = jax.vmap(jax.vmap(lambda each: record.kernel._at(first, second, each)))
            correlation = np.asarray(by_draw({name: x[..., 0] for name, x in values.items()}))
    return tidy(pointwise(hyper["sigma2"] * correlation, prob), stage_labels(record) | {"lag": at})


def range_draws(record: Record) -> np.ndarray | None:
    """The lag at which the kernel's correlation is 0.05, by stage and sample, if that can be had."""
    if not record.structure.has_kernel or isinstance(record.kernel, Absent):
        return None
    return record.kernel._range(
        {name: record.by_stage(name) for name in record.hyperparameters}, record.panel
    )


def range_table(record: Record, prob: float) -> pd.DataFrame:
    """The practical range of each stage."""
    if isinstance(record.kernel, Absent):
        record.kernel.correlation(None, None)
    if (draws := range_draws(record)) is None:
        owner = f"kernel {record.kernel!r}" if record.structure.has_kernel else "glmm model"
        raise DataError(f"The {owner} has no practical range: its correlation does not fade with the lag.")
    return tidy(pointwise(draws.T, prob), stage_labels(record))


def sigma_table(record: Record, times: Times, prob: float, as_correlation: bool) -> pd.DataFrame:
    """`Sigma`, or its correlations, at each pair of times."""
    sigma = _sigma_draws(record, times)
    if as_correlation:
        sd = np.sqrt(sigma.diagonal(0, -2, -1))
        sigma /= sd[..., None] * sd[..., None, :]
        np.clip(sigma, -1, 1, out=sigma)
    labels = record.panel.clock.labels(times.values)
    estimates = np.stack([pointwise(stage, prob) for stage in sigma])
    return tidy(estimates, stage_labels(record) | {"time1": labels, "time2": labels})


def component_table(record: Record, count: Any, times: Times, prob: float) -> pd.DataFrame:
    """The leading eigenfunctions of `Sigma`, each times the standard deviation of its scores.

    Each time is weighted by the stretch around it, so that a crowd of times counts no more than a lone one.
    A draw's signs follow the components of the mean of `Sigma`, whose largest values are positive.
    """
    count = min(whole_number("count", count, 1), len(times.values))
    root = np.sqrt(time_weights(times.values))
    curves, shares = [], []
    for sigma in _sigma_draws(record, times):
        sigma *= root[:, None] * root
        reference = np.linalg.eigh(sigma.mean(axis=0))[1][:, ::-1].T[:count]
        reference *= np.sign(reference[np.arange(count), np.abs(reference).argmax(axis=1)])[:, None]
        variances, vectors = np.linalg.eigh(sigma)
        variances, vectors = np.maximum(variances[:, ::-1], 0), vectors[..., ::-1].mT[:, :count]
        sd = np.copysign(np.sqrt(variances[:, :count]), np.sum(vectors * reference, axis=-1))
        curves.append(pointwise(sd[..., None] * vectors / root, prob))
        shares.append(pointwise(variances[:, :count] / variances.sum(axis=1, keepdims=True), prob))
    labels = {"component": np.arange(1, count + 1), "time": record.panel.clock.labels(times.values)}
    table = tidy(np.stack(curves), stage_labels(record) | labels)
    table[["share", "share_lower", "share_upper"]] = np.repeat(np.concatenate(shares), len(root), axis=0)
    return table


def length_of_time(clock: Clock, value: Any, name: str) -> np.ndarray:
    """Lengths of time as numbers. Where times are dates or durations, durations will do as well as days."""
    return Clock("number" if clock.kind == "number" else "duration").numbers(value, name)


def _lag_numbers(record: Record, lags: Any) -> np.ndarray:
    numbers = np.unique(length_of_time(record.panel.clock, lags, "lags="))
    if numbers[0] < 0:
        raise DataError(f"lags= must be 0 or more; got {numbers[0]:g}.")
    return numbers


def _sigma_draws(record: Record, times: Times) -> np.ndarray:
    cells = record.n_processes * len(times.values) ** 2
    return covariance_draws(record, times, record.samples(max(FEWEST_SAMPLES, MOST_CELLS // cells)))[1]
