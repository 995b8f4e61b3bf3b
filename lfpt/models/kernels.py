"""Kernels, and the matrix `Psi` that they make."""

import datetime
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from lfpt._util.messages import DataError
from lfpt.data.panel import Panel
from lfpt.data.parsing.times import DAY

# Part of the model: it keeps Psi positive definite when grid points are close relative to rho.
JITTER = 1e-8
# The correlation at the practical range.
FADED = 0.05
NAMED_PERIODS = {"day": datetime.timedelta(days=1), "week": datetime.timedelta(weeks=1)}


class Kernel(ABC):
    """The shape towards which the covariance between times is shrunk. `sigma2` multiplies it. Add with `+`.

    To write one, subclass this as a frozen dataclass, with `correlation` and, for parameters, `priors`.

    Examples:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Cauchy(lfpt.kernels.Kernel):
        ...     def correlation(self, first, second):
        ...         return 1 / (1 + (first - second) ** 2)
        >>> Cauchy() + lfpt.kernels.Constant()
        Cauchy() + Constant()
    """

    @abstractmethod
    def correlation(self, first: Array, second: Array, /, *args: Any, **parameters: Any) -> Array:
        """The kernel at pairs of times, in `jax.numpy`.

        Args:
            first, second: Arrays of times, which broadcast.
            *args, **parameters: A value for each name in `priors`, given by that name.

        Returns:
            The correlations, in the shape to which the times broadcast.

        Examples:
            >>> print(lfpt.kernels.Matern12().correlation(0.0, 3.0, rho=3.0).round(2))
            0.37
        """

    def priors(self, window: float) -> dict[str, dist.Distribution]:
        """The kernel's parameters.

        Args:
            window: The span of the answered times.

        Returns:
            The default prior of each, by name, as a NumPyro distribution.

        Examples:
            >>> list(lfpt.kernels.Nonstationary().priors(12))
            ['rho', 'rho_growth', 'sd_growth']
        """
        return {}

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self._terms + other._terms) if isinstance(other, Kernel) else NotImplemented

    @property
    def _terms(self) -> tuple["Kernel", ...]:
        return (self,)

    @property
    def _parameters(self) -> tuple[str, ...]:
        return tuple(self.priors(1.0))

    def _at(self, first: Array, second: Array, values: Mapping[str, Any]) -> Array:
        return self.correlation(first, second, **{name: values[name] for name in self._parameters})

    def _on(self, panel: Panel) -> "Kernel":
        """This kernel, with what it needs to know of the data's times."""
        return self

    def _range(self, values: Mapping[str, np.ndarray], panel: Panel) -> np.ndarray | None:
        """Each draw's practical range, or None if there is none. Here it is sought among many lags."""
        lags, shape = panel.window * np.geomspace(1e-4, 1e3, 400), values["sigma2"].shape
        start, from_zero = panel.time.min(), np.append(0, lags)
        curves = correlation_draws(self, start, start + from_zero, values).reshape(-1, len(from_zero))
        shares = curves[:, 1:] / curves[:, :1]
        if shares[:, -len(lags) // 20 :].max() > FADED:
            return None
        after = np.maximum(np.argmax(shares <= FADED, axis=1), 1)
        high, low = (shares[np.arange(len(after)), at] for at in (after - 1, after))
        part = np.clip((high - FADED) / np.maximum(high - low, 1e-12), 0, 1)
        return (lags[after - 1] + part * np.diff(lags)[after - 1]).reshape(shape)


class _Fading(Kernel):
    """A correlation that falls with the lag, over the length `rho`."""

    _range_per_rho: ClassVar[float]

    @staticmethod
    @abstractmethod
    def _fade(lag: Array) -> Array:
        """The correlation at a lag in units of `rho`."""

    def correlation(self, first: Array, second: Array, /, rho: Array) -> Array:
        return self._fade(jnp.abs(first - second) / rho)

    def priors(self, window: float) -> dict[str, dist.Distribution]:
        return {"rho": dist.Uniform(window / 36, 2 * window)}

    def _range(self, values: Mapping[str, np.ndarray], panel: Panel) -> np.ndarray | None:
        if type(self).__module__ != __name__:  # A user's subclass may have changed the correlation.
            return super()._range(values, panel)
        return self._range_per_rho * values["rho"]


@dataclass(frozen=True)
class Matern12(_Fading):
    """The exponential kernel, for jagged curves. Its correlation falls to 0.05 at a lag of 2.996 `rho`.

    Examples:
        >>> kernel = lfpt.kernels.Matern12()
    """

    _range_per_rho = -math.log(FADED)

    @staticmethod
    def _fade(lag: Array) -> Array:
        return jnp.exp(-lag)


@dataclass(frozen=True)
class Matern32(_Fading):
    """The Matern kernel of smoothness 3/2. Its correlation falls to 0.05 at a lag of 2.739 `rho`.

    Examples:
        >>> kernel = lfpt.kernels.Matern32()
    """

    _range_per_rho = 2.7388714568919

    @staticmethod
    def _fade(lag: Array) -> Array:
        return (1 + math.sqrt(3) * lag) * jnp.exp(-math.sqrt(3) * lag)


@dataclass(frozen=True)
class TwoLengths(_Fading):
    """The mean of two Matern 3/2 kernels, with the lengths `rho` and 5 `rho`, for a long memory.

    Its correlation falls to 0.05 at a lag of 11.23 `rho`.

    Examples:
        >>> kernel = lfpt.kernels.Constant() + lfpt.kernels.TwoLengths()
    """

    _range_per_rho = 11.228657590435

    @staticmethod
    def _fade(lag: Array) -> Array:
        return (Matern32._fade(lag) + Matern32._fade(lag / 5)) / 2


@dataclass(frozen=True)
class Matern52(_Fading):
    """The paper's kernel, Matern of smoothness 5/2. Its correlation falls to 0.05 at a lag of 2.647 `rho`.

    Examples:
        >>> kernel = lfpt.kernels.Matern52()
    """

    _range_per_rho = 2.6469004546668

    @staticmethod
    def _fade(lag: Array) -> Array:
        lag = math.sqrt(5) * lag
        return (1 + lag + lag * lag / 3) * jnp.exp(-lag)


@dataclass(frozen=True)
class SquaredExponential(_Fading):
    """The kernel of the smoothest curves. Its correlation falls to 0.05 at a lag of 2.448 `rho`.

    Examples:
        >>> kernel = lfpt.kernels.SquaredExponential()
    """

    _range_per_rho = math.sqrt(-2 * math.log(FADED))

    @staticmethod
    def _fade(lag: Array) -> Array:
        return jnp.exp(-lag * lag / 2)


@dataclass(frozen=True)
class Constant(Kernel):
    """A correlation of 1 at every lag: a random intercept.

    Examples:
        >>> kernel = lfpt.kernels.Constant() + lfpt.kernels.Matern32()
    """

    def correlation(self, first: Array, second: Array, /) -> Array:
        return jnp.ones_like(first - second)

    def _range(self, values: Mapping[str, np.ndarray], panel: Panel) -> None:
        return None


@dataclass(frozen=True)
class Periodic(Kernel):
    """A cycle: `exp(-2 sin(pi lag / period)^2 / smoothness^2)`.

    Args:
        period: A length in the data's time unit. For dates and durations, "day", "week" or a duration too.

    Examples:
        >>> kernel = lfpt.kernels.Matern52() + lfpt.kernels.Periodic(7)
    """

    period: float | str | datetime.timedelta

    def __post_init__(self) -> None:
        if not 0 < self._length < math.inf:
            raise DataError(
                f'A period is a positive number, a duration, "day" or "week"; got {self.period!r}.'
            )

    def correlation(self, first: Array, second: Array, /, smoothness: Array) -> Array:
        return jnp.exp(-2 * (jnp.sin(jnp.pi * (first - second) / self._length) / smoothness) ** 2)

    def priors(self, window: float) -> dict[str, dist.Distribution]:
        return {"smoothness": dist.LogNormal(0.0, 0.7)}

    @property
    def _length(self) -> float:
        period = NAMED_PERIODS.get(self.period, math.nan) if isinstance(self.period, str) else self.period
        if isinstance(period, datetime.timedelta | np.timedelta64):
            return pd.Timedelta(period) / DAY
        return float(period) if isinstance(period, Real) else math.nan

    def _on(self, panel: Panel) -> Kernel:
        if panel.clock.kind == "number" and not isinstance(self.period, Real):
            raise DataError(
                f"The times in {panel.columns['time']!r} are plain numbers, so the period {self.period!r} "
                "means nothing on them. Give it in their unit, as in Periodic(7)."
            )
        return replace(self, period=self._length)

    def _range(self, values: Mapping[str, np.ndarray], panel: Panel) -> None:
        return None


@dataclass(frozen=True)
class Nonstationary(_Fading):
    """A Matern 5/2 kernel whose length and height change over the window (Paciorek and Schervish, 2006).

    `rho` and `sigma2` hold at the window's middle. From its start to its end, the length is multiplied by
    `exp(rho_growth)` and the standard deviation by `exp(sd_growth)`. Outside it they keep their last values.

    Examples:
        >>> kernel = lfpt.kernels.Nonstationary()
    """

    _window: tuple[float, float] = field(default=(0.0, 1.0), repr=False, kw_only=True)
    _range_per_rho = Matern52._range_per_rho
    _fade = staticmethod(Matern52._fade)

    def correlation(  # type: ignore[override]
        self, first: Array, second: Array, /, rho: Array, rho_growth: Array, sd_growth: Array
    ) -> Array:
        start, span = self._window
        one, other = (jnp.clip((time - start) / span, 0, 1) - 0.5 for time in (first, second))
        mean_square = (jnp.exp(2 * rho_growth * one) + jnp.exp(2 * rho_growth * other)) / 2
        height = jnp.exp((sd_growth + rho_growth / 2) * (one + other)) / jnp.sqrt(mean_square)
        return height * self._fade(jnp.abs(first - second) / (rho * jnp.sqrt(mean_square)))

    def priors(self, window: float) -> dict[str, dist.Distribution]:
        return super().priors(window) | {name: dist.Normal(0.0, 1.0) for name in ("rho_growth", "sd_growth")}

    def _on(self, panel: Panel) -> Kernel:
        return replace(self, _window=(float(panel.time.min()), panel.window))


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    """Kernels that split `sigma2` between them, with a flat prior over all ways to do so.

    `share` is the first term's part, `share_2` the second's part of what is left, and so on. A name that is
    taken gets a number likewise: a second `rho` is `rho_2`.
    """

    terms: tuple[Kernel, ...]

    def correlation(self, first: Array, second: Array, /, **parameters: Array) -> Array:
        total, left = jnp.zeros(()), jnp.ones(())
        for term, own, share in self._split(parameters):
            total, left = total + left * share * term._at(first, second, own), left * (1 - share)
        return total

    def priors(self, window: float) -> dict[str, dist.Distribution]:
        shares, names = self._names
        priors = {name: dist.Beta(1.0, float(len(shares) - place)) for place, name in enumerate(shares)}
        for term, own in zip(self.terms, names, strict=True):
            priors |= {own[name]: prior for name, prior in term.priors(window).items()}
        return priors

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def _terms(self) -> tuple[Kernel, ...]:
        return self.terms

    @property
    def _names(self) -> tuple[list[str], list[dict[str, str]]]:
        """The names of the shares, and each term's own names with those that they have in the sum."""
        uses: Counter[str] = Counter()

        def numbered(name: str) -> str:
            uses[name] += 1
            return name if uses[name] == 1 else f"{name}_{uses[name]}"

        shares = [numbered("share") for _ in self.terms[1:]]
        return shares, [{name: numbered(name) for name in term._parameters} for term in self.terms]

    def _split(self, values: Mapping[str, Any]) -> list[tuple[Kernel, dict[str, Any], Any]]:
        shares, names = self._names
        owns = [{name: values[here] for name, here in own.items()} for own in names]
        return list(zip(self.terms, owns, [*(values[name] for name in shares), 1.0], strict=True))

    def _on(self, panel: Panel) -> Kernel:
        return Sum(tuple(term._on(panel) for term in self.terms))

    def _range(self, values: Mapping[str, np.ndarray], panel: Panel) -> np.ndarray | None:
        """The longest range of the terms that fade."""
        ranges = [
            term._range(own | {"sigma2": values["sigma2"]}, panel) for term, own, _ in self._split(values)
        ]
        found = [each for each in ranges if each is not None]
        return np.max(found, axis=0) if found else None


def psi_matrix(
    kernel: Kernel, times: Float[ArrayLike, " time"], values: Mapping[str, Array]
) -> Float[Array, "time time"]:
    """`sigma2 (kernel + JITTER I)`, the prior covariance of a subject's curve about `mu0`."""
    times = jnp.asarray(times)
    return values["sigma2"] * (kernel._at(times[:, None], times, values) + JITTER * jnp.eye(len(times)))


def correlation_draws(
    kernel: Kernel, first: ArrayLike, second: ArrayLike, values: Mapping[str, np.ndarray]
) -> Float[np.ndarray, "*draw pair"]:
    """The kernel at pairs of times, under each draw of the hyperparameters."""
    with jax.enable_x64(True):
        found = _by_draw(kernel, first, second, {name: x.ravel() for name, x in values.items()})
    return np.asarray(found).reshape(*values["sigma2"].shape, -1)


@partial(jax.jit, static_argnums=0)
def _by_draw(kernel: Kernel, first: Array, second: Array, values: Mapping[str, Array]) -> Array:
    return jax.vmap(partial(kernel._at, first, second))(values)
