"""The joint model of several items as a NumPyro function, written non-centred."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from lfpt.data.panel import Panel
from lfpt.models.covariances.inverse_wishart import covariance_factor
from lfpt.models.effects import Effects
from lfpt.models.functions import model
from lfpt.models.item import LEVEL_SCALE, LOGISTIC_VARIANCE, Item
from lfpt.models.joint_data import JointData, joint_data
from lfpt.models.joint_prior import loading_degrees, shared_sites
from lfpt.models.joint_specification import prefix, specify_items
from lfpt.models.means.base import standard_normal
from lfpt.models.model_data import require_double_precision
from lfpt.models.priors import Priors


def joint(panels: Mapping[str, Panel], *, priors: Priors | None = None, observed: bool = True) -> None:
    """The model of `lfpt.fit_joint`: items with correlated subjects' levels, and factors for each prompt.

    Each item has the sites of `ordinal` with `family="cumulative"`, and `level`, `level_sd` and `noise`.
    Their names begin with `item_0_`, `item_1_` and so on. `between` and `within` are the associations of
    each item with each later one, from `level_covariance` and `loadings`. It needs double precision.

    Args:
        panels: Each item's data by its name, from `lfpt.read` on one table with the same options.
        priors: As for `lfpt.fit`. Each item takes them.
        observed: False leaves the responses to be drawn, as by `Predictive`.

    Returns:
        None: it makes NumPyro's sites.

    Examples:
        >>> import jax, numpyro
        >>> both = rows.assign(other=1 - rows["response"])
        >>> panels = {name: lfpt.read(both, response=name) for name in ("response", "other")}
        >>> with jax.enable_x64(True):
        ...     prior = numpyro.infer.Predictive(lfpt.models.joint, num_samples=5)
        ...     prior(jax.random.key(0), panels, observed=False)["between"].shape
        (5, 1)
    """
    joint_model(joint_data(specify_items(panels, priors)), observed)


def joint_model(data: JointData, observed: bool = True) -> None:
    """The model whose items the data hold."""
    require_double_precision()
    size, below = len(data.items), np.tril_indices(len(data.items), -1)
    scales = numpyro.sample("level_scale", dist.HalfNormal(LEVEL_SCALE).expand((size,)).to_event())
    chi2 = numpyro.sample("level_chi2", dist.Chi2(2.0 + np.arange(size)).to_event())
    normals = numpyro.sample("level_below", standard_normal(len(below[0])))
    factor = covariance_factor(jnp.diag(scales), jnp.diag(jnp.sqrt(chi2)).at[below].set(normals))
    levels = factor @ numpyro.sample("level_white", standard_normal(size, data.n_subjects))
    white = numpyro.sample("loadings_white", standard_normal(size, data.n_factors))
    degrees = jnp.stack([loading_degrees(cast(Effects, item.effects)) for item in data.items])
    squares = numpyro.sample("loadings_chi2", dist.Chi2(degrees).to_event())
    loadings = white * jnp.sqrt(LOGISTIC_VARIANCE / squares)[:, None]
    shared = loadings @ numpyro.sample("factors", standard_normal(data.n_factors, data.n_prompts))

    of_slopes = []
    for j, item in enumerate(data.items):
        sites = {
            "level": levels[j],
            "level_sd": jnp.linalg.norm(factor[j]),
            "noise": loadings[j] @ loadings[j],
        }
        given = _Given(size, data.n_factors, sites, shared[j, item.by_row["prompt"]])
        with numpyro.handlers.trace() as trace:
            model(replace(item, item=given, prefix=prefix(j)), observed)
        of_slopes.append(trace[f"{prefix(j)}slope_loading"]["value"] if item.slopes else None)
    for name, value in shared_sites(factor @ factor.T, loadings, of_slopes).items():
        numpyro.deterministic(name, value)


@dataclass(frozen=True)
class _Given(Item):
    """An item whose sites, and whose factors' part of each row, are the joint model's."""

    sites: dict[str, Any] = field(compare=False)
    shared: Float[Array, " row"] = field(compare=False)

    def sampled(
        self, n_subjects: int, subject: Int[Array, " observation"], degrees: Array
    ) -> tuple[Array, Array]:
        for name, value in self.sites.items():
            numpyro.deterministic(name, value)
        return self.sites["level"][subject] + self.shared[: len(subject)], self.sites["level_sd"]
