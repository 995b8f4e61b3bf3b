"""The link: a curve for each subject that several processes add to their own, each times its `loading`.

It is a process with no mean, terms or errors, and with the others' prior of `Sigma`. Its sites have their
usual names after `PREFIX`. A process's `Z` and `variance` include its part of the link. Any
clusters and slopes are the link's, and a process reports its part of them.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lfpt.models.distributions import Prior
from lfpt.models.parts import Quantity

PREFIX = "link_"
# A priori the link has about this number squared times the variance of a process's own curves, and loadings
# are alike. So stages that the data say little of are near to sharing one curve.
USUAL_LOADING = 3.0
# Stands for a process's own variance where that is lost in the rounding of the link's.
LEAST_VARIANCE = 1e-14


def priors(sigma2: Prior) -> dict[str, Prior]:
    """The defaults that a link sets, given the gamma prior that a lone process's `sigma2` has."""
    shape, rate = sigma2.parameters
    return {
        "sigma2": Prior("Gamma", (shape, rate * USUAL_LOADING**2)),
        "loading": Prior("Normal", (USUAL_LOADING, USUAL_LOADING / 6)),
    }


def quantities(parameters: Iterable[str], curves: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """What a fit keeps of it, given the covariance's parameters and a process's curves, with any clusters."""
    found = dict.fromkeys(parameters, Quantity()) | {name: curves[name] for name in curves if name != "mu"}
    return prefixed({name: x._replace(is_by_process=False) for name, x in found.items()})


def prefixed(sites: Mapping[str, Any]) -> dict[str, Any]:
    """The link's sites, named for their place among the others."""
    return {PREFIX + name: x for name, x in sites.items()}


def unprefixed(sites: Mapping[str, Any]) -> dict[str, Any]:
    """The way back, which leaves the others out."""
    return {name.removeprefix(PREFIX): x for name, x in sites.items() if name.startswith(PREFIX)}


def joined(own: Mapping[str, Any], link: Mapping[str, Any]) -> dict[str, Any]:
    """One draw of the processes' sites, which lead with an axis over them, with the link added."""
    loading = own["loading"][:, None]
    totals = {
        "Z": own["Z"] + loading[..., None] * link["Z"],
        "variance": own["variance"] + loading**2 * link["variance"],
    }
    if "cluster_sd" in link:
        totals["cluster_sd"] = abs(loading[..., None]) * link["cluster_sd"]
        totals["cluster_effect"] = loading[..., None] * link["cluster_effect"]
    if "slope" in link:
        totals["slope"] = loading[..., None] * link["slope"]
        totals["slope_sd"] = abs(loading) * link["slope_sd"]
        totals["slope_correlation"] = np.ones(loading.shape) * link["slope_correlation"]
    return {**own, **totals, **prefixed(link)}


def own_part(values: Mapping[str, Any]) -> dict[str, Any]:
    """One process's values in one draw, without the link."""
    loading = values["loading"]
    variance = np.maximum(values["variance"] - loading**2 * values[PREFIX + "variance"], LEAST_VARIANCE)
    return {**values, "Z": values["Z"] - loading * values[PREFIX + "Z"], "variance": variance}
