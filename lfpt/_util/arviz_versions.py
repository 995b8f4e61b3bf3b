"""Every call to ArviZ, since 0.23 (Python 3.11) and 1.x (Python 3.12 and later) differ."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

with warnings.catch_warnings():
    # 0.23 announces 1.x once a day, to users who may have no way to install it.
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

USES_DATA_TREE = not az.__version__.startswith("0.")


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's container: an `InferenceData` or an `xarray.DataTree`."""
    return xr.DataTree.from_dict(dict(groups)) if USES_DATA_TREE else az.InferenceData(**groups)


def convergence_statistics(values: np.ndarray) -> list[np.ndarray]:
    """R-hat, bulk ESS and tail ESS of an array over chain, draw and scalar.

    The tails are the 5% and 95% quantiles, as in Vehtari et al. (2021); 1.x would take others by default.
    """
    data = xr.Dataset({"x": (("chain", "draw", "scalar"), values)})
    results = az.rhat(data), az.ess(data, method="bulk"), az.ess(data, method="tail", prob=(0.05, 0.95))
    return [result["x"].to_numpy() for result in results]


def leave_one_out(log_likelihood: np.ndarray) -> np.ndarray:
    """PSIS-LOO's log predictive density and Pareto k for each row of an array over chain, draw and row."""
    data = xr.Dataset({"x": (("chain", "draw", "row"), log_likelihood)})
    data = data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller reports large k, once for all its chunks.
        result = az.loo(container({"posterior": data, "log_likelihood": data}), pointwise=True, reff=1.0)
    return np.column_stack([result.elpd_i if USES_DATA_TREE else result.loo_i, result.pareto_k])
