"""Priors of the hyperparameters: the user's, the defaults and the elicitation rules."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpyro.distributions as dist
from scipy import stats

from lfpt._util.messages import DataError, listing
from lfpt.models.distributions import Prior
from lfpt.models.kernels import Matern52

LEAST_VALUE = {"mu0": -math.inf, "sigma2": 0.0, "rho": 0.0, "nu": 3.0, "noise": 0.0, "curve_sd": 0.0}


@dataclass(frozen=True, kw_only=True, repr=False)
class Priors:
    """Priors as NumPyro distributions. Any that is left out gets a weak default.

    Args:
        mu0: The overall level of the logit. Default `Normal(0, 10)`.
        sigma2: The variance of a subject's logit about `mu0` and any trend. Default `Gamma(0.5, 0.25)`,
            and in the paper's model `Gamma(1, 0.05)`. For linked stages it is of each one's own part and
            of the link, before its loading of about 3, and its default has nine times the rate.
        rho: The kernel's length, in the data's time unit (days for dates). Default
            `LogUniform(gap, 4 * window)`, from a short gap between visits and the span of the answered times.
            Setting it selects the paper's model, whose default is `Uniform(window / 36, 2 * window)`,
            unless `lfpt.fit` is given `trend="learned"`.
        nu: How closely the covariance follows the kernel; above 3. Default `LogUniform(4, 1000)`, and in
            the paper's model `Uniform(4, 30)`.
        noise: The variance of each observation's own error. Default `InverseGamma(5, 0.001)`.
        effect: A covariate's effect on the logit, over two of its standard deviations, as from one of two
            equal groups to the other. A `Normal` about 0; by default `Normal(0, 5)`.
        curve_sd: How far a varying effect, a threshold or a trend strays from a constant.
            Default `Exponential(rate=0.5)`.
        kernel: The priors of the kernel's parameters other than `rho`, by name.

    Examples:
        >>> from numpyro.distributions import Uniform
        >>> lfpt.Priors(rho=Uniform(3, 12))
        Priors(rho=Uniform(3, 12))
    """

    mu0: dist.Distribution | None = None
    sigma2: dist.Distribution | None = None
    rho: dist.Distribution | None = None
    nu: dist.Distribution | None = None
    noise: dist.Distribution | None = None
    effect: dist.Distribution | None = None
    curve_sd: dist.Distribution | None = None
    kernel: Mapping[str, dist.Distribution] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Mapping | None) or set(self.kernel or ()) & set(NAMED):
            raise DataError(
                'kernel= in Priors maps parameters other than rho to priors, as in {"share": Beta(2, 2)}.'
            )
        for name, prior in chosen_priors(self).items():
            if prior.scipy().support()[0] < LEAST_VALUE.get(name, -math.inf):
                raise DataError(f"The prior of {name}, {prior}, allows values below {LEAST_VALUE[name]:g}.")
            if name == "effect" and (prior.name, prior.parameters[0]) != ("Normal", 0):
                raise DataError(f"The prior of effect must be a Normal about 0; got {prior}.")

    def __repr__(self) -> str:
        return f"Priors({', '.join(f'{name}={prior}' for name, prior in chosen_priors(self).items())})"

    @classmethod
    def elicit(
        cls,
        *,
        practical_range: tuple[float, float] | None = None,
        error_range: float | None = None,
        error_df: float = 10,
        **others: dist.Distribution,
    ) -> "Priors":
        """Set `rho` and `noise` from quantities that are easier to judge.

        Args:
            practical_range: The least and the most time after which a subject's logits are all but
                unrelated (correlation 0.05, under the Matern 5/2 kernel). Gives a uniform `rho`.
            error_range: `R` such that an observation's error is within `(-R, R)` with probability 0.95.
                Gives an inverse-gamma `noise`.
            error_df: The degrees of freedom of that error's Student-t distribution.
            **others: The remaining priors, as for `Priors`.

        Returns:
            The priors, for `lfpt.fit`.

        Examples:
            >>> priors = lfpt.Priors.elicit(practical_range=(8, 32), error_range=0.1)
        """
        elicited = {}
        if practical_range is not None:
            if not hasattr(practical_range, "__len__") or len(practical_range) != 2:
                raise DataError(f"practical_range= must be (least, most); got {practical_range!r}.")
            if not 0 <= practical_range[0] < practical_range[1]:
                raise DataError(f"practical_range= needs 0 <= least < most; got {practical_range!r}.")
            elicited["rho"] = dist.Uniform(*(end / Matern52._range_per_rho for end in practical_range))
        if error_range is not None:
            if not (error_range > 0 and error_df > 0):
                raise DataError(
                    f"error_range= and error_df= must be positive; got {error_range}, {error_df}."
                )
            scale = error_range / float(stats.t.ppf(0.975, error_df))
            elicited["noise"] = dist.InverseGamma(error_df / 2, error_df / 2 * scale**2)
        if twice := elicited.keys() & others.keys():
            raise DataError(f"{listing(twice)} is given both as a distribution and by a range. Keep one.")
        return cls(**elicited, **others)


NAMED = tuple(field.name for field in fields(Priors) if field.name != "kernel")


def chosen_priors(priors: Priors) -> dict[str, Prior]:
    """The priors that the user set."""
    given = {name: getattr(priors, name) for name in NAMED} | dict(priors.kernel or {})
    return {name: Prior.of(prior) for name, prior in given.items() if prior is not None}


def checked_priors(priors: Any, of_kernel: Mapping[str, Prior]) -> dict[str, Prior]:
    """The option `priors=`, held against the default priors of the kernel's parameters.

    `share` is always known, so that a default fit's priors serve any model.
    """
    if not isinstance(priors, Priors | None):
        raise DataError(f"priors= must be an lfpt.Priors; got {type(priors).__name__}.")
    given, names = chosen_priors(priors or Priors()), dict.fromkeys([*NAMED, "share", *of_kernel])
    if unknown := [name for name in given if name not in names]:
        raise DataError(
            f"There is no prior named {listing(unknown)}. The names are {listing(names, most=20)}."
        )
    for name in given.keys() & of_kernel.keys():
        (low, high), usual = given[name].scipy().support(), of_kernel[name]
        if low < 0 <= usual.scipy().support()[0]:
            raise DataError(f"The prior of {name}, {given[name]}, allows values below 0.")
        if high > 1 and usual.name == "Beta":
            raise DataError(f"The prior of {name}, {given[name]}, allows values above 1.")
    return given


def public_priors(priors: Mapping[str, Prior]) -> Priors:
    """Build `Priors` from plain numbers, as a saved fit and the command line have them."""
    others = {name: prior.numpyro() for name, prior in priors.items()}
    named = {name: others.pop(name) for name in NAMED if name in others}
    return Priors(**named, kernel=others or None)
