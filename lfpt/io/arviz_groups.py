"""A posterior as ArviZ's groups."""

from collections.abc import Callable
from functools import cached_property, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # xarray documents these classes for use with BackendArray.

from lfpt._util.memory import require_memory
from lfpt.posterior import predictive
from lfpt.posterior.draws import Posterior, labelled, labelled_draws

Key = tuple[int | slice, ...]
Reader = Callable[[Key], np.ndarray]


def stored_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """The groups that hold the draws and the data. A saved file has these."""
    panel, settings, rows = posterior.panel, posterior.settings, ("observation",)
    iteration = np.tile(np.arange(posterior.shape[1]) * settings.thinning, (posterior.shape[0], 1))
    statistics = posterior.statistics | {"iteration": iteration}
    constants = {
        "subject_index": (rows, panel.subject),
        "time_index": (rows, panel.point),
        "exact_time": (rows, panel.time),
        "row": (rows, panel.row),
        "grid": (("time",), panel.grid),
    }
    return {
        "posterior": labelled_draws(posterior.draws, posterior).assign_attrs(
            inference_library="lfpt",
            inference_library_version=version("lfpt"),
            sampler=settings.sampler,
            sampling_time=settings.seconds,
            tuning_steps=settings.warmup,
            thinning=settings.thinning,
        ),
        "sample_stats": labelled({name: (("chain", "draw"), x) for name, x in statistics.items()}, panel),
        "observed_data": labelled({"response": (rows, panel.level)}, panel),
        "constant_data": labelled(constants, panel),
    }


def derived_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """The groups that follow from the stored ones. Each costs no time or memory until its values are read."""
    panel, n_rows = posterior.panel, len(posterior.panel.level)

    def responses(read: Reader, shape: tuple[int, int], dtype: type) -> xr.Dataset:
        array = _deferred(read, (*shape, n_rows), dtype)
        return labelled({"response": (("chain", "draw", "observation"), array)}, panel)

    whole, one_chain = _Wholes(posterior), (1, predictive.PRIOR_DRAWS)
    prior = {
        name: _deferred(partial(whole.read_prior, name), (*one_chain, *x.shape[2:]), float)
        for name, x in posterior.draws.items()
    }
    return {
        "log_likelihood": responses(partial(_read_log_likelihood, posterior), posterior.shape, np.float64),
        "posterior_predictive": responses(whole.read_replicates, posterior.shape, np.int64),
        "prior": labelled_draws(prior, posterior),
        "prior_predictive": responses(partial(whole.read_prior, "response"), one_chain, np.int64),
    }


def _read_log_likelihood(posterior: Posterior, key: Key) -> np.ndarray:
    """Compute the observations that are read and no others, so that a slice costs a slice's memory."""
    rows = np.arange(len(posterior.panel.level))[key[2]]
    values = predictive.log_likelihood(posterior, np.atleast_1d(rows))[key[:2]]
    return values if np.ndim(rows) else values[..., 0]


class _Wholes:
    """Random arrays, each computed whole and once, when a part of it is first read."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def read_prior(self, name: str, key: Key) -> np.ndarray:
        return self._prior[name][key]

    def read_replicates(self, key: Key) -> np.ndarray:
        return self._replicates[key]

    @cached_property
    def _prior(self) -> dict[str, np.ndarray]:
        return predictive.prior(self._posterior, [*self._posterior.draws, "response"])

    @cached_property
    def _replicates(self) -> np.ndarray:
        posterior = self._posterior
        needed = 9 * len(posterior.samples()) * len(posterior.panel.level)
        require_memory(needed, "The posterior predictive", "lfpt.plots.predictive_check needs far less.")
        replicates = predictive.posterior_predictive(posterior, posterior.samples())
        return replicates.astype(np.int64).reshape(*posterior.shape, -1)


def _deferred(read: Reader, shape: tuple[int, ...], dtype: type) -> Any:
    lazy: Any = indexing.LazilyIndexedArray(_DeferredArray(read, shape, dtype))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


class _DeferredArray(BackendArray):
    def __init__(self, read: Reader, shape: tuple[int, ...], dtype: type) -> None:
        self._read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def __deepcopy__(self, memo: Any) -> "_DeferredArray":
        """ArviZ copies its input freely. This array never changes, and a copy would copy all the draws."""
        return self
