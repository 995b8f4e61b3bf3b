"""A record as ArviZ's groups."""

from collections.abc import Callable
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # xarray documents these classes for use with BackendArray.

from lfpt.posterior import predictive
from lfpt.posterior.record import Record, labelled, labelled_draws


def stored_groups(record: Record) -> dict[str, xr.Dataset]:
    """The groups that hold the draws and the data. A saved file has these."""
    panel, settings, rows = record.panel, record.settings, ("observation",)
    iteration = np.tile(np.arange(record.shape[1]) * settings.thinning, (record.shape[0], 1))
    statistics = record.statistics | {"iteration": iteration}
    constants = {
        "subject_index": (rows, panel.subject),
        "time_index": (rows, panel.point),
        "exact_time": (rows, panel.time),
        "grid": (("time",), panel.grid),
    }
    return {
        "posterior": labelled_draws(record.draws, panel).assign_attrs(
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
    panel = record.panel

    def pointwise(compute: Callable[[Record], dict[str, np.ndarray]], dtype: type) -> xr.Dataset:
        array = _Deferred(compute, record).array("response", (*record.shape, len(panel.level)), dtype)
        return labelled({"response": (("chain", "draw", "observation"), array)}, panel)

    prior = _Deferred(predictive.prior, record)
    shapes = {name: (1, predictive.PRIOR_DRAWS, *x.shape[2:]) for name, x in record.draws.items()}
    return {
        "log_likelihood": pointwise(predictive.log_likelihood, np.float64),
        "posterior_predictive": pointwise(predictive.posterior_predictive, np.int64),
        "prior": labelled_draws(
            {name: prior.array(name, shape, float) for name, shape in shapes.items()}, panel
        ),
    }


class _Deferred:
    """Arrays that are computed together, once, when one of them is first read."""

    def __init__(self, compute: Callable[[Record], dict[str, np.ndarray]], record: Record) -> None:
        self._compute, self._record = compute, record

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        return self._compute(self._record)

    def array(self, name: str, shape: tuple[int, ...], dtype: type) -> Any:
        lazy: Any = indexing.LazilyIndexedArray(_DeferredArray(self, name, shape, dtype))
        return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


class _DeferredArray(BackendArray):
    def __init__(self, source: _Deferred, name: str, shape: tuple[int, ...], dtype: type) -> None:
        self._source, self._name, self.shape, self.dtype = source, name, shape, np.dtype(dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        values = self._source.values[self._name]
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, values.__getitem__
        )

    def __deepcopy__(self, memo: Any) -> "_DeferredArray":
        """ArviZ copies its input freely. This array never changes, and a copy would copy all the draws."""
        return self
