"""Every call to ArviZ, since 0.23 (Python 3.11) and 1.x (Python 3.12 and later) differ.

Statistics come from its functions of plain arrays, which read none of the user's `rcParams`.
"""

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
if USES_DATA_TREE:
    from arviz_stats.base import array_stats


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's container: an `InferenceData` or an `xarray.DataTree`."""
    return xr.DataTree.from_dict(dict(groups)) if USES_DATA_TREE else az.InferenceData(**groups)


def smoothed_weights(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, float]:
    """The normalised log weights that take a likelihood out of its draws, and their Pareto k.

    Where no tail can be fitted, k is not finite.
    """
    with np.errstate(all="ignore"):
        if not USES_DATA_TREE:
            weights, shape = az.psislw(-log_likelihood, efficiency)
            return weights, float(shape)
        try:
            weights, shape = array_stats.psislw(log_likelihood, efficiency)  # This one changes the sign.
        except ValueError:  # The tail is short, or is one draw over and over.
            return np.full_like(log_likelihood, np.nan), np.inf
        return weights, float(shape)
