"""The hierarchical Gaussian process with an inverse-Wishart process prior (Kang and Kottas, 2024).

It is written non-centred, which NUTS needs. With `L = chol(Psi)` and `B` a lower Bartlett factor,

    F = L B^-1          Sigma = F F' ~ inverse Wishart(nu + T - 1, Psi)
    mu = mu0 + sqrt(nu - 3) F mu_white
    Z_i = mu + F Z_white_i

Its two simpler backbones leave out `mu_white` or `B`. The GLMM has a spline for `mu` and one column for `F`.
"""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from lfpt.data.messages import DataError
from lfpt.data.panel import Panel
from lfpt.data.stages import stopping_logits
from lfpt.models.kernels import Kernel, psi_matrix
from lfpt.models.lapack import cholesky, triangular_solve
from lfpt.models.priors import Priors
from lfpt.models.problem import Problem, build_problem, require_double_precision
from lfpt.models.specification import CURVES
from lfpt.models.structures import Structure, choose_structure


def binary(
    panel: Panel,
    *,
    priors: Priors | None = None,
    kernel: Kernel | None = None,
    trend: str = "constant",
    observed: bool = True,
) -> None:
    """The model for a yes/no response, with the panel's covariates. The logit is that of the second level.

    Its sites are the hyperparameters; the deterministic `mu`, `variance` and `Z`, at ascending times, and any
    effects; the standardised variables behind them; and `response`, each observation's position among the
    levels. Pass `observed=False` to `Predictive` to draw responses.
    """
    problem = build_problem(panel, priors, kernel, Structure(trend=trend))
    if panel.is_ordinal:
        raise DataError(f"The response has {len(panel.levels)} levels: use lfpt.models.ordinal.")
    model(problem, observed)


def ordinal(
    panel: Panel,
    *,
    priors: Priors | None = None,
    kernel: Kernel | None = None,
    stages: str = "separate",
    trend: str = "constant",
    observed: bool = True,
) -> None:
    """The model for an ordered response: a binary stage for each level but the highest.

    A stage's logit is that of stopping at its level, given that level or above. The sites are those of
    `binary`: with a leading stage axis if the stages are separate, and with `threshold` if they are shared.
    With two levels this is `binary`.
    """
    model(build_problem(panel, priors, kernel, Structure(stages=stages, trend=trend)), observed)


def constant_mean(
    panel: Panel,
    *,
    priors: Priors | None = None,
    kernel: Kernel | None = None,
    stages: str = "separate",
    trend: str = "constant",
    observed: bool = True,
) -> None:
    """A comparison model, binary or ordinal, in which `mu` is `mu0` at every time."""
    model(build_problem(panel, priors, kernel, Structure("constant_mean", None, stages, trend)), observed)


def parametric_covariance(
    panel: Panel,
    *,
    priors: Priors | None = None,
    kernel: Kernel | None = None,
    stages: str = "separate",
    trend: str = "constant",
    observed: bool = True,
) -> None:
    """A comparison model, binary or ordinal, in which `Sigma` is `Psi` itself.

    `nu` is left with one job: `mu` has the covariance `(nu - 3) Psi`.
    """
    structure = Structure("parametric_covariance", None, stages, trend)
    model(build_problem(panel, priors, kernel, structure), observed)


def glmm(
    panel: Panel,
    *,
    priors: Priors | None = None,
    knots: int | None = None,
    stages: str = "separate",
    observed: bool = True,
) -> None:
    """A comparison model, binary or ordinal: a line, a cubic B-spline and an intercept for each subject.

    `mu0` and `trend` are the line's middle and its rise across the window. The intercepts have the variance
    `sigma2`, and the coefficients in `spline` have `spline_variance`. There are 9 inner `knots` by default.
    """
    model(build_problem(panel, priors, None, choose_structure("glmm", knots, stages)), observed)


def model(problem: Problem, observed: bool = True) -> None:
    """The model that the problem names: binary or ordinal, as its levels decide."""
    require_double_precision()
    has_stages = problem.n_processes > 1
    with numpyro.plate("stage", problem.n_processes) if has_stages else nullcontext():
        sites = {name: numpyro.sample(name, problem.priors[name]) for name in problem.hyperparameters}
        if problem.n_curves:
            heights = problem.priors["curve_sd"].expand((problem.n_curves,)).to_event()
            sites["curve_sd"] = numpyro.sample("curve_sd", heights)
        if problem.structure.learns_covariance:
            degrees = jnp.asarray(sites["nu"])[..., None] + jnp.arange(len(problem.times))
            sites["bartlett_chi2"] = numpyro.sample("bartlett_chi2", dist.Chi2(degrees).to_event(1))
        for name, shape in _standard_normal_sites(problem).items():
            sites[name] = numpyro.sample(name, dist.Normal().expand(shape).to_event())

    one_stage = partial(_stage_curves, problem)
    curves, logits = (jax.vmap(one_stage) if has_stages else one_stage)(sites)
    for name, value in curves.items():
        numpyro.deterministic(name, value)
    if problem.n_levels > 2:
        likelihood = dist.Categorical(logits=_level_logs(logits.reshape(problem.n_levels - 1, -1)).T)
    else:
        likelihood = dist.Bernoulli(logits=logits)
    (size,) = likelihood.batch_shape
    with numpyro.plate("observation", size):
        numpyro.sample("response", likelihood, obs=problem.level[:size] if observed else None)


def reported_sites(
    problem: Problem,
    mu0: Float[Array, ""],
    factor: Float[Array, "time time"],
    mu: Float[Array, " time"],
    signal: Float[Array, "subject time"],
    coefficients: Float[Array, " coefficient"] | None,
) -> dict[str, Array]:
    """The deterministic sites of one stage, at ascending times. A trend joins `mu` and `Z` here."""
    values = mu, jnp.sum(factor**2, axis=1), signal
    sites = {name: value[..., problem.ascending] for name, value in zip(CURVES, values, strict=True)}
    if problem.effects is None or coefficients is None:
        return sites
    sites |= {name: matrix @ coefficients for name, matrix in problem.effects.outputs.items()}
    if (trend := sites.get("mu0_curve")) is not None:
        sites |= {"mu0_curve": mu0 + trend, "mu": sites["mu"] + trend, "Z": sites["Z"] + trend}
    return sites | {"coefficients": coefficients}


def covariance_factor(
    root: Float[Array, "time time"], bartlett: Float[Array, "time time"]
) -> Float[Array, "time time"]:
    """`L B^-1`, the lower Cholesky factor of an inverse-Wishart matrix with scale `L L'`."""
    return triangular_solve(bartlett, root, left_side=False, transposed=False)


def _standard_normal_sites(problem: Problem) -> dict[str, tuple[int, ...]]:
    n_times, shapes = len(problem.times), dict[str, tuple[int, ...]]()
    if problem.structure.learns_covariance:
        shapes["bartlett_below"] = (n_times * (n_times - 1) // 2,)
    if problem.design is not None:
        shapes["spline_white"] = (problem.design.shape[1] - 1,)
    elif not problem.structure.has_constant_mean:
        shapes["mu_white"] = (n_times,)
    shapes["Z_white"] = (problem.n_subjects, n_times if problem.design is None else 1)
    if problem.effects is not None:
        shapes["coefficients_white"] = problem.effects.column.shape
    return shapes | {"eps_white": (len(problem.level),)}


def _stage_curves(problem: Problem, sites: dict[str, Array]) -> tuple[dict[str, Array], Float[Array, " row"]]:
    n_times, others = len(problem.times), {}
    if problem.design is not None:
        others["spline"] = jnp.sqrt(sites["spline_variance"]) * sites["spline_white"]
        factor = jnp.full((n_times, 1), jnp.sqrt(sites["sigma2"]))
        mu = sites["mu0"] + problem.design @ jnp.append(sites["trend"], others["spline"])
    else:
        factor = cholesky(psi_matrix(problem.kernel, problem.times, sites))
        if "bartlett_chi2" in sites:
            below = np.tril_indices(n_times, -1)
            bartlett = jnp.diag(jnp.sqrt(sites["bartlett_chi2"])).at[below].set(sites["bartlett_below"])
            factor = covariance_factor(factor, bartlett)
        mu = jnp.full(n_times, sites["mu0"])
        if "mu_white" in sites:
            mu += jnp.sqrt(sites["nu"] - 3) * (factor @ sites["mu_white"])
    signal = mu + sites["Z_white"] @ factor.T
    coefficients = problem.effects.prior_sd(sites) * sites["coefficients_white"] if problem.effects else None
    logits = signal[problem.subject, problem.point] + problem.offsets(coefficients)
    logits += jnp.sqrt(sites["noise"]) * sites["eps_white"]
    return reported_sites(problem, sites["mu0"], factor, mu, signal, coefficients) | others, logits


def _level_logs(logits: Float[Array, "stage row"]) -> Float[Array, "level row"]:
    """`log P(level j) = log p_j + sum over k < j of log(1 - p_k)`."""
    stopping = stopping_logits(logits)
    reached = jnp.pad(jnp.cumsum(jax.nn.log_sigmoid(-stopping), axis=0), ((1, 0), (0, 0)))
    return reached + jnp.pad(jax.nn.log_sigmoid(stopping), ((0, 1), (0, 0)))
