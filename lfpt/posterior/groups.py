"""A record as ArviZ's groups."""

from collections.abc import Callable
from functools import cached_property, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # xarray documents these classes for use with BackendArray.

from lfpt.data.memory import require_memory
from lfpt.posterior import predictive
from lfpt.posterior.record import Record, labelled, labelled_draws

Key = tuple[int | slice, ...]
Reader = Callable[[Key], np.ndarray]


def stored_groups(record: Record) -> dict[str, xr.Dataset]:
    """The groups that hold the draws and the data. A saved file has these."""
    panel, settings, rows = record.panel, record.settings, ("observation",)
    iteration = np.tile(np.arange(record.shape[1]) * settings.thinning, (record.shape[0], 1))
    statistics = record.statistics | {"iteration": iteration}
    constants = {
        "subject_index": (rows, panel.subject),
        "time_index": (rows, panel.point),
        "exact_time": (rows, panel.time),
        "row": (rows, panel.row),
        "grid": (("time",), panel.grid),
    }
    return {
        "posterior": labelled_draws(record.draws, record).assign_attrs(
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


def derived_groups(record: Record) -> dict[str, xr.Dataset]:
    """The groups that follow from the stored ones. Each costs no time or memory until its values are read."""
    panel, n_rows = record.panel, len(record.panel.level)

    def responses(read: Reader, shape: tuple[int, int], dtype: type) -> xr.Dataset:
        array = _deferred(read, (*shape, n_rows), dtype)
        return labelled({"response": (("chain", "draw", "observation"), array)}, panel)

    whole, one_chain = _Wholes(record), (1, predictive.PRIOR_DRAWS)
    prior = {
        name: _deferred(partial(whole.read_prior, name), (*one_chain, *x.shape[2:]), float)
        for name, x in record.draws.items()
    }
    return {
        "log_likelihood": responses(partial(_read_log_likelihood, record), record.shape, np.float64),
        "posterior_predictive": responses(whole.read_replicates, record.shape, np.int64),
        "prior": labelled_draws(prior, record),
        "prior_predictive": responses(partial(whole.read_prior, "response"), one_chain, np.int64),
    }


def _read_log_likelihood(record: Record, key: Key) -> np.ndarray:
    """Compute the observations that are read and no others, so that a slice costs a slice's memory."""
    rows = np.arange(len(record.panel.level))[key[2]]
    values = predictive.log_likelihood(record, np.atleast_1d(rows))[key[:2]]
    return values if np.ndim(rows) else values[..., 0]


class _Wholes:
    """Random arrays, each computed whole and once, when a part of it is first read."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def read_prior(self, name: str, key: Key) -> np.ndarray:
        return self._prior[name][key]

    def read_replicates(self, key: Key) -> np.ndarray:
        return self._replicates[key]

    @cached_property
    def _prior(self) -> dict[str, np.ndarray]:
        return predictive.prior(self._record, [*self._record.draws, "response"])

    @cached_property
    def _replicates(self) -> np.ndarray:
        record = self._record
        needed = 9 * len(record.samples()) * len(record.panel.level)
        require_memory(needed, "The posterior predictive", "lfpt.plots.predictive_check needs far less.")
        replicates = predictive.posterior_predictive(record, record.samples())
        return replicates.astype(np.int64).reshape(*record.shape, -1)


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
