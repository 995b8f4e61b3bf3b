"""The models as NumPyro functions. They are written non-centred, which NUTS needs.

The covariance gives `F`, the mean gives `mu`, and subject i's curve is `Z_i = mu + F Z_white_i`.
"""

from contextlib import nullcontext
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float

from lfpt._util.messages import DataError
from lfpt.data.panel import Panel
from lfpt.models import link
from lfpt.models.clusters import Tree
from lfpt.models.effects import Effects
from lfpt.models.joint_prior import loading_degrees
from lfpt.models.kernels import Kernel
from lfpt.models.means.base import standard_normal
from lfpt.models.model import FamilyName, Stages, Trend, build_model
from lfpt.models.model_data import ModelData, model_data, require_double_precision
from lfpt.models.priors import Priors
from lfpt.models.specification import specify
from lfpt.models.terms.learned import Spreads


def binary(
    panel: Panel,
    *,
    priors: Priors | None = None,
    kernel: Kernel | None = None,
    trend: Trend = "constant",
    observed: bool = True,
) -> None:
    """The model for a yes/no response, with the panel's covariates. The logit is that of the second level.

    Its sites are the hyperparameters; the deterministic `mu`, `variance` and `Z`, at ascending times, and any
    effects; the standardised variables behind them; and `response`, each observation's position among the
    levels. It needs double precision.

    A panel's clusters add `cluster_sd` and `cluster_effect`, and its slopes `slope` and `slope_sd`. With
    absorbing levels all those sites are the living's, and the hazard's begin with `hazard_`:
    `hazard_response` has a row for each interval at risk.

    Args:
        panel: The data, from `lfpt.read`.
        priors, kernel, trend: As for `lfpt.fit`, whose default model is `trend="learned"`.
        observed: False leaves the responses to be drawn, as by `Predictive`.

    Returns:
        None: it makes NumPyro's sites.

    Examples:
        >>> import jax, numpyro
        >>> with jax.enable_x64(True):
        ...     prior = numpyro.infer.Predictive(lfpt.models.binary, num_samples=5)
        ...     prior(jax.random.key(0), fit.panel, observed=False)["mu"].shape
        (5, 7)
    """
    data = data_for(panel, priors, kernel=kernel, trend=trend)
    if panel.is_ordinal:
        raise DataError(f"The response has {len(panel.levels)} levels: use lfpt.models.ordinal.")
    model(data, observed)


def ordinal(
    panel: Panel,
    *,
    priors: Priors | None = None,
    kernel: Kernel | None = None,
    family: FamilyName = "sequential",
    stages: Stages = "separate",
    trend: Trend = "constant",
    observed: bool = True,
) -> None:
    """The model for an ordered response: a binary stage for each level but the highest.

    A sequential stage's logit is that of stopping at its level, given that level or above, and a cumulative
    one's that of being above it. The sites are those of `binary`: with a leading stage axis unless the stages
    are shared, and with `threshold` if they are. Linked stages add `loading`, and the link's sites, such as
    `link_Z`. The cumulative family has one process and no `noise`, and adds `threshold` and `gap_sd`. With
    two levels this is `binary`.

    Args:
        panel, priors, kernel, trend, observed: As for `binary`.
        family: As for `lfpt.fit`.
        stages: As for `lfpt.fit`, whose default is "linked". The cumulative family has no use for it.

    Returns:
        None: it makes NumPyro's sites.

    Examples:
        >>> import numpyro
        >>> nuts = numpyro.infer.NUTS(lfpt.models.ordinal)
    """
    model(data_for(panel, priors, kernel=kernel, family=family, stages=stages, trend=trend), observed)


def constant_mean(
    panel: Panel,
    *,
    priors: Priors | None = None,
    kernel: Kernel | None = None,
    family: FamilyName = "sequential",
    stages: Stages = "separate",
    trend: Trend = "constant",
    observed: bool = True,
) -> None:
    """A comparison model, binary or ordinal, in which `mu` is `mu0` at every time.

    Args:
        panel, priors, kernel, family, stages, trend, observed: As for `ordinal`.

    Returns:
        None: it makes NumPyro's sites.

    Examples:
        >>> import numpyro
        >>> nuts = numpyro.infer.NUTS(lfpt.models.constant_mean)
    """
    model(
        data_for(panel, priors, "constant_mean", kernel=kernel, family=family, stages=stages, trend=trend),
        observed,
    )


def parametric_covariance(
    panel: Panel,
    *,
    priors: Priors | None = None,
    kernel: Kernel | None = None,
    family: FamilyName = "sequential",
    stages: Stages = "separate",
    trend: Trend = "constant",
    observed: bool = True,
) -> None:
    """A comparison model, binary or ordinal, in which `Sigma` is `Psi` itself.

    `nu` is left with one job: `mu` has the covariance `(nu - 3) Psi`.

    Args:
        panel, priors, kernel, family, stages, trend, observed: As for `ordinal`.

    Returns:
        None: it makes NumPyro's sites.

    Examples:
        >>> import numpyro
        >>> nuts = numpyro.infer.NUTS(lfpt.models.parametric_covariance)
    """
    model(
        data_for(
            panel, priors, "parametric_covariance", kernel=kernel, family=family, stages=stages, trend=trend
        ),
        observed,
    )


def glmm(
    panel: Panel,
    *,
    priors: Priors | None = None,
    knots: int | None = None,
    family: FamilyName = "sequential",
    stages: Stages = "separate",
    observed: bool = True,
) -> None:
    """A comparison model, binary or ordinal: a line, a cubic B-spline and an intercept for each subject.

    `mu0` and `trend` are the line's middle and its rise across the window. The intercepts have the variance
    `sigma2`, and the coefficients in `spline` have `spline_variance`.

    Args:
        panel, priors, family, stages, observed: As for `ordinal`.
        knots: The spline's inner knots, evenly spaced. 9 by default.

    Returns:
        None: it makes NumPyro's sites.

    Examples:
        >>> mixed = lfpt.fit(rows, model=lfpt.models.glmm, knots=2)
    """
    model(data_for(panel, priors, "glmm", knots=knots, family=family, stages=stages), observed)


# What `model=` means by each of those.
NAMES = {binary: "nonparametric", ordinal: "nonparametric"} | {
    each: each.__name__ for each in (constant_mean, parametric_covariance, glmm)
}


def data_for(panel: Any, priors: Any = None, name: Any = "nonparametric", **keywords: Any) -> ModelData:
    """What `model` takes, for a user's options."""
    return model_data(specify(panel, build_model(panel, name, **keywords), priors))


def model(data: ModelData, observed: bool = True) -> None:
    """The model whose parts the data hold."""
    require_double_precision()
    data = data.completed(data.imputation.sampled()) if data.imputation else data
    for part in filter(None, (data, data.hazard)):
        with numpyro.handlers.scope(prefix=part.prefix, divider=""):
            _part(part, observed)


def _part(data: ModelData, observed: bool) -> None:
    n_processes, one_process = len(data.seen), partial(_curves_and_logits, data)
    with numpyro.plate("stage", n_processes) if n_processes > 1 else nullcontext():
        sites = _sampled(data)
    curves, logits = (jax.vmap(one_process) if n_processes > 1 else one_process)(sites)
    if data.family.has_link:
        common = _sampled(data.link, link.PREFIX)
        factor = data.covariance.factor(common, data.times)
        signal = common["Z_white"] @ factor.T + (data.clusters.table(common) if data.clusters else 0)
        logits += sites["loading"][:, None] * signal[data.subject, data.point]
        of_link = link_sites(data, factor, common["Z_white"] @ factor.T, common if data.clusters else None)
        if data.slopes:
            logits += sites["loading"][:, None] * data.of_slopes(common)
            of_link |= data.slopes.reported(common, factor)
        curves = link.joined(curves | {"loading": sites["loading"]}, of_link)
        curves.pop(f"{link.PREFIX}cluster_sd", None)
    if data.item:
        n_stages = data.family.n_stages
        degrees = loading_degrees(cast(Effects, data.effects))
        added, sd = data.item.sampled(data.n_subjects, data.subject[: len(logits) // n_stages], degrees)
        logits += jnp.tile(added, n_stages)
        if data.slopes:
            factor = data.item.widened(data.covariance.factor(sites, data.times), sd)
            curves |= data.slopes.reported(sites, factor)
    if stayers := data.stayers:
        kinds = stayers.sampled(data.n_subjects, partial(_by_subject, data, logits) if observed else None)
        logits += stayers.shift(kinds.stayer)[data.subject]
        curves |= stayers.reported(kinds, curves["Z"])
    for name in [name for name in curves if name not in sites]:
        numpyro.deterministic(name, curves[name])
    likelihood = data.family.distribution(logits.reshape(data.family.n_stages, -1))
    with numpyro.plate("observation", *likelihood.batch_shape):
        numpyro.sample("response", likelihood, obs=data.level if observed else None)


def reported_sites(
    data: ModelData,
    mu0: Float[Array, ""],
    factor: Float[Array, "time time"],
    mu: Float[Array, " time"],
    signal: Float[Array, "subject time"],
    coefficients: Float[Array, " coefficient"] | None,
    spreads: Spreads | None,
    cuts: Any,
    clusters: Any,
) -> dict[str, Array]:
    """The deterministic sites of one process, at ascending times. A trend joins `mu` and `Z` here.

    `cuts` and `clusters` hold the latent sites of those, if the process has any.
    """
    sites = {"mu": mu[data.ascending], **link_sites(data, factor, signal, clusters)}
    sites |= data.gaps.reported(cuts, data.ascending) if data.gaps else {}
    if data.effects is None or coefficients is None:
        return sites
    sites |= {name: matrix @ coefficients for name, matrix in data.effects.outputs.items()}
    if (trend := sites.get("mu0_curve")) is not None:
        sites |= {"mu0_curve": mu0 + trend, "mu": sites["mu"] + trend, "Z": sites["Z"] + trend}
    if data.learned and spreads:
        sites |= data.learned.reported(spreads)
    unused = () if data.covariance.has_curves else ("mu", "variance", "Z")
    return {name: x for name, x in sites.items() if name not in unused} | {"coefficients": coefficients}


def link_sites(
    data: ModelData, factor: Float[Array, "time time"], signal: Float[Array, "subject time"], clusters: Any
) -> dict[str, Array]:
    """Those of them that a process with no mean has. Any clusters join `Z` here."""
    sites = {}
    if clusters and data.clusters:
        signal += data.clusters.table(clusters)
        sites = {"cluster_sd": clusters["cluster_sd"], "cluster_effect": data.clusters.effects(clusters)}
    return sites | {"variance": jnp.sum(factor**2, axis=1)[data.ascending], "Z": signal[:, data.ascending]}


def _by_subject(data: ModelData, logits: Array, shifts: Float[Array, " subject"]) -> Float[Array, " subject"]:
    """Each subject's log likelihood, with their logits moved by so much."""
    shifted = (logits + shifts[data.subject]).reshape(data.family.n_stages, -1)
    terms = data.family.distribution(shifted).log_prob(data.level)
    return jax.ops.segment_sum(terms, data.subject[: len(terms)], data.n_subjects)


def _sampled(data: ModelData, prefix: str = "") -> dict[str, Array]:
    """The latent sites of a process, or of those in a plate."""
    n_times = len(data.times)
    sites = {name: numpyro.sample(prefix + name, data.prior(name)) for name in data.hyperparameters}
    latents = data.learned.latents(data.prior("curve_sd")) if data.learned else {}
    if data.n_curves:
        latents["curve_sd"] = data.prior("curve_sd").expand((data.n_curves,)).to_event()
    latents |= data.covariance.latents(sites, n_times) | data.mean.latents(n_times)
    if data.covariance.has_curves:
        latents["Z_white"] = standard_normal(data.n_subjects, data.covariance.rank(n_times))
    if data.effects is not None:
        latents["coefficients_white"] = standard_normal(len(data.effects.column))
    if "noise" in sites:
        latents["eps_white"] = standard_normal(len(data.point))
    latents |= data.gaps.latents() if data.gaps else {}
    latents |= data.clusters.latents() if data.clusters and data.has_own_clusters else {}
    latents |= data.slopes.latents(data.n_subjects) if data.slopes and data.has_own_slopes else {}
    return sites | {name: numpyro.sample(prefix + name, each) for name, each in latents.items()}


def _curves_and_logits(
    data: ModelData, sites: dict[str, Array]
) -> tuple[dict[str, Array], Float[Array, " row"]]:
    factor, spreads = data.covariance.factor(sites, data.times), data.learned and Spreads.of(sites)
    of_mean = data.mean.sites(sites, factor, data.design)
    signal = of_mean["mu"] + sites.get("Z_white", jnp.zeros((data.n_subjects, 1))) @ factor.T
    coefficients = data.effects and data.effects.coloured(sites["coefficients_white"], sites, spreads)
    logits = signal[data.subject, data.point] + data.offsets(coefficients)
    logits += jnp.sqrt(sites["noise"]) * sites["eps_white"] if "noise" in sites else 0
    logits -= data.thresholds(sites)
    if clusters := sites if "cluster_sd" in sites else None:
        logits += cast(Tree, data.clusters).table(clusters)[data.subject, data.point]
    reported = reported_sites(
        data, sites["mu0"], factor, of_mean["mu"], signal, coefficients, spreads, sites, clusters
    )
    if data.slopes and data.has_own_slopes:
        logits, reported = logits + data.of_slopes(sites), reported | data.slopes.reported(sites, factor)
    return {name: x for name, x in of_mean.items() if name != "mu"} | reported, logits
