"""The distributions that a prior may have, and their form as text."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from lfpt._util.messages import DataError

# Each NumPyro class with its parameters, in order, and its twin in SciPy, which has quantiles for all.
DISTRIBUTIONS: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Normal": (("loc", "scale"), stats.norm),
    "StudentT": (("df", "loc", "scale"), stats.t),
    "Cauchy": (("loc", "scale"), stats.cauchy),
    "Uniform": (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    "LogUniform": (("low", "high"), stats.loguniform),
    "Gamma": (("concentration", "rate"), lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "InverseGamma": (("concentration", "rate"), lambda shape, scale: stats.invgamma(shape, scale=scale)),
    "Exponential": (("rate",), lambda rate: stats.expon(scale=1 / rate)),
    "LogNormal": (("loc", "scale"), lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc))),
    "Beta": (("concentration1", "concentration0"), stats.beta),
    "HalfNormal": (("scale",), lambda scale: stats.halfnorm(scale=scale)),
    "HalfCauchy": (("scale",), lambda scale: stats.halfcauchy(scale=scale)),
}


@dataclass(frozen=True)
class Prior:
    """A prior as plain numbers, which keep their precision whatever JAX's setting and can be saved."""

    name: str
    parameters: tuple[float, ...]

    def __post_init__(self) -> None:
        names = _parameter_names(self.name)
        if len(self.parameters) != len(names):
            raise DataError(f"{self} must be written as {self.name}({', '.join(names)}).")
        with np.errstate(all="ignore"):
            if not np.isfinite(self.parameters).all() or np.isnan(self.scipy().support()).any():
                raise DataError(f"{self} is not a valid distribution: check its {' and '.join(names)}.")

    @classmethod
    def of(cls, distribution: Any) -> "Prior":
        """Take a NumPyro distribution apart."""
        name = type(distribution).__name__
        if not isinstance(distribution, dist.Distribution) or distribution.shape() != ():
            raise DataError(f"A prior is a NumPyro distribution of one number; got {distribution!r}.")
        return cls(name, tuple(float(getattr(distribution, each)) for each in _parameter_names(name)))

    @classmethod
    def parse(cls, text: str) -> "Prior":
        """Read the form that `str` writes, such as `Uniform(3, 12)`."""
        call = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)
        try:
            numbers = tuple(float(number) for number in call[2].split(",")) if call else ()
        except ValueError:
            numbers = ()
        if not call or not numbers:
            raise DataError(f"Cannot read the prior {text!r}. Write it like Uniform(3, 12).")
        return cls(call[1], numbers)

    def __str__(self) -> str:
        return f"{self.name}({', '.join(repr(x).removesuffix('.0') for x in self.parameters)})"

    def __format__(self, spec: str) -> str:
        return f"{self.name}({', '.join(format(x, spec) for x in self.parameters)})" if spec else str(self)

    def numpyro(self) -> dist.Distribution:
        """The NumPyro distribution, in double precision."""
        with jax.enable_x64(True):
            return self.traced().numpyro()

    def traced(self) -> "TracedPrior":
        """The form that compiled code takes."""
        return TracedPrior(self.name, tuple(map(np.float64, self.parameters)))

    def scipy(self) -> Any:
        """The frozen SciPy distribution."""
        return DISTRIBUTIONS[self.name][1](*map(np.float64, self.parameters))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedPrior:
    """A `Prior` as a pytree.

    NumPyro's distributions are pytrees too, but their leaves come in another order in each process, so code
    that takes them is never found in the cache on disk.
    """

    name: str = field(metadata={"static": True})
    parameters: tuple[Any, ...]

    def numpyro(self) -> dist.Distribution:
        """The NumPyro distribution."""
        return getattr(dist, self.name)(*self.parameters, validate_args=False)


def _parameter_names(name: str) -> tuple[str, ...]:
    if name not in DISTRIBUTIONS:
        raise DataError(f"A prior cannot be a {name}. The choices are {', '.join(DISTRIBUTIONS)}.")
    return DISTRIBUTIONS[name][0]


# The wide defaults for a level of the logit, and for a variance.
LEVEL_PRIOR, VARIANCE_PRIOR = Prior("Normal", (0.0, 10.0)), Prior("Gamma", (1.0, 0.05))
