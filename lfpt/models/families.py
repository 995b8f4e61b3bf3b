"""The families of distribution that a prior may have, and their form as text."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from lfpt.data.messages import DataError

# Each NumPyro class with its parameters, in order, and its twin in SciPy, which has quantiles for all.
FAMILIES: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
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
class Law:
    """A prior as plain numbers, which keep their precision whatever JAX's setting and can be saved."""

    family: str
    parameters: tuple[float, ...]

    def __post_init__(self) -> None:
        names = _parameter_names(self.family)
        if len(self.parameters) != len(names):
            raise DataError(f"{self} must be written as {self.family}({', '.join(names)}).")
        with np.errstate(all="ignore"):
            if not np.isfinite(self.parameters).all() or np.isnan(self.scipy().support()).any():
                raise DataError(f"{self} is not a valid distribution: check its {' and '.join(names)}.")

    @classmethod
    def of(cls, distribution: Any) -> "Law":
        """Take a NumPyro distribution apart."""
        family = type(distribution).__name__
        if not isinstance(distribution, dist.Distribution) or distribution.shape() != ():
            raise DataError(f"A prior is a NumPyro distribution of one number; got {distribution!r}.")
        return cls(family, tuple(float(getattr(distribution, name)) for name in _parameter_names(family)))

    @classmethod
    def parse(cls, text: str) -> "Law":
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
        return f"{self.family}({', '.join(repr(x).removesuffix('.0') for x in self.parameters)})"

    def __format__(self, spec: str) -> str:
        return f"{self.family}({', '.join(format(x, spec) for x in self.parameters)})" if spec else str(self)

    def numpyro(self) -> dist.Distribution:
        """The NumPyro distribution, in double precision."""
        with jax.enable_x64(True):
            return self.traced().numpyro()

    def traced(self) -> "TracedLaw":
        """The form that compiled code takes."""
        return TracedLaw(self.family, tuple(map(np.float64, self.parameters)))

    def scipy(self) -> Any:
        """The frozen SciPy distribution."""
        return FAMILIES[self.family][1](*map(np.float64, self.parameters))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedLaw:
    """A `Law` as a pytree.

    NumPyro's distributions are pytrees too, but their leaves come in another order in each process, so code
    that takes them is never found in the cache on disk.
    """

    family: str = field(metadata={"static": True})
    parameters: tuple[Any, ...]

    def numpyro(self) -> dist.Distribution:
        """The NumPyro distribution."""
        return getattr(dist, self.family)(*self.parameters, validate_args=False)


def _parameter_names(family: str) -> tuple[str, ...]:
    if family not in FAMILIES:
        raise DataError(f"A prior cannot be a {family}. The choices are {', '.join(FAMILIES)}.")
    return FAMILIES[family][0]
