"""The simulated studies of Kang and Kottas (2024), and a trial like them.

Every subject's responses come from `Bernoulli(link(f(t) + omega_i(t) + eps))`: a trend, the subject's own
zero-mean curve, and an error of each row's own.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from lfpt._util.messages import DataError, one_of, whole_number
from lfpt._util.quadrature import expected_expit
from lfpt.simulate.options import seeded, share_dropped

_Curve = Callable[[np.ndarray], np.ndarray]
# The paper omits the variances of eps. These are from its authors' scripts.
_MEAN_NOISE, _COVARIANCE_NOISE = 0.1, 0.2
_T_DEGREES = 5


@dataclass(frozen=True)
class _Process:
    """How one kind of subject comes about. `kernel` is the covariance of omega by lag, for a t as well."""

    trend: _Curve
    kernel: _Curve
    noise: float
    heavy_tails: bool = False
    probit: bool = False

    def covariance(self, times: np.ndarray) -> np.ndarray:
        return self.kernel(np.abs(times[:, None] - times))

    def signal(self, generator: np.random.Generator, times: np.ndarray, size: int) -> np.ndarray:
        # A Cholesky factor is unique, so a seed gives the same data whichever LAPACK computes it.
        root = np.linalg.cholesky(self.covariance(times) + 1e-10 * np.eye(len(times)))
        omega = generator.standard_normal((size, len(times))) @ root.T
        if self.heavy_tails:
            omega *= np.sqrt((_T_DEGREES - 2) / generator.chisquare(_T_DEGREES, (size, 1)))
        return self.trend(times) + omega

    def probability(self, signal: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        spread = np.asarray(variance + self.noise)
        return special.ndtr(signal / np.sqrt(1 + spread)) if self.probit else expected_expit(signal, spread)

    def population(self, times: np.ndarray) -> np.ndarray:
        trend, variance = self.trend(times), self.kernel(np.zeros(()))
        if not self.heavy_tails:
            return self.probability(trend, variance)

        def given(chi2: float) -> np.ndarray:
            weight = stats.chi2.pdf(chi2, _T_DEGREES)
            return weight * self.probability(trend, variance * (_T_DEGREES - 2) / chi2)

        return integrate.quad_vec(given, 0, np.inf, epsabs=1e-6)[0]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated study.

    Attributes:
        rows: `subject`, `time` and `response`, ready for `lfpt.fit`. A dropped response is missing.
        truth: For the same rows, the subject's `signal` (`f + omega`) and `probability` of a 1.
    """

    rows: pd.DataFrame
    truth: pd.DataFrame
    _processes: tuple[_Process, ...]
    # Each subject's position in `_processes`.
    _kinds: np.ndarray

    def trend(self, times: Any) -> np.ndarray:
        """`f`. Subjects differ only in the trial and the mean study's case 3.

        Args:
            times: One or several.

        Returns:
            An array by subject and time.

        Examples:
            >>> lfpt.simulate.mean_study().trend([0, 5]).shape
            (30, 2)
        """
        return np.stack([process.trend(_vector(times)) for process in self._processes])[self._kinds]

    def population(self, times: Any) -> np.ndarray:
        """The true share of 1s: what `Fit.curves` estimates.

        Args:
            times: One or several.

        Returns:
            An array by time.

        Examples:
            >>> truth = lfpt.simulate.mean_study().population(range(31))
        """
        return np.mean([process.population(_vector(times)) for process in self._processes], axis=0)

    def contrast(self, times: Any) -> np.ndarray:
        """In `trial_study`, the new arm's true share of 1s less the usual's, as in `Fit.contrast`.

        Args:
            times: One or several.

        Returns:
            An array by time.

        Examples:
            >>> lfpt.simulate.trial_study("none").contrast([0, 12])
            array([0., 0.])
        """
        if "arm" not in self.rows:
            raise DataError("Only trial_study has arms to contrast.")
        usual, new = (process.population(_vector(times)) for process in self._processes)
        return new - usual

    def covariance(self, times: Any) -> np.ndarray:
        """The true covariance of a subject's signal between these times: what `Sigma` estimates.

        Args:
            times: One or several.

        Returns:
            An array by time and time.

        Examples:
            >>> truth = lfpt.simulate.covariance_study(3).covariance(range(11))
        """
        at = _vector(times)
        trends = np.stack([process.trend(at) for process in self._processes])
        between = trends - trends.mean(axis=0)
        within = np.mean([process.covariance(at) for process in self._processes], axis=0)
        return within + between.T @ between / len(trends)

    def __repr__(self) -> str:
        answered = self.rows["response"].count()
        return f"Simulation({len(self._kinds):,} subjects, {answered:,} of {len(self.rows):,} rows answered)"


_WAVE = _Process(lambda t: 0.3 + 3 * np.sin(t / 2) + np.cos(t / 3), lambda d: np.exp(-(d**2)), _MEAN_NOISE)
_SWELL = _Process(
    lambda t: 0.1 + 2 * np.sin(t / 4) + np.cos(t / 4),
    lambda d: np.exp(-(d**2)) / 3,
    _MEAN_NOISE,
    heavy_tails=True,
    probit=True,
)
_MEAN_CASES = {1: (_WAVE,), 2: (_SWELL,), 3: (_WAVE, _SWELL)}
_KERNELS: Mapping[int, _Curve] = {
    1: lambda d: np.exp(-(d**2) / 18),
    2: lambda d: np.exp(-d / 5),
    3: lambda d: np.where(d == 0, 1.0, 0.4),
    4: lambda d: 0.7 * _KERNELS[2](d) + 0.3 * _KERNELS[3](d),
}

_VISITS = np.array([0, 1, 2, 4, 6, 9, 12])
_USUAL_CARE = _Process(lambda t: -1.5 + 2 * (1 - np.exp(-t / 5)), lambda d: 2 + 2 * np.exp(-d / 4), 0.0)
_EFFECTS: Mapping[str, _Curve] = {
    "none": lambda t: 0 * t,
    "growing": lambda t: 1.3 * special.expit(t - 4) - 1.3 * special.expit(-4),
    "passing": lambda t: 1.6 * (t / 2.5) ** 2 * np.exp(2 - 2 * t / 2.5),
}


def mean_study(
    case: Literal[1, 2, 3] = 1, *, sparsity: float = 0.1, subjects: int = 30, seed: int = 0
) -> Simulation:
    """A wavy trend at the times 0 to 30.

    Args:
        case: 1 has a logit link and Gaussian curves. 2 has a slower trend, a probit link and Student-t
            curves. In 3 each subject follows one or the other, by the toss of a coin.
        sparsity: The share of the responses that are dropped, at random.
        subjects: How many.
        seed: The same seed gives the same study.

    Returns:
        The study, with its truth.

    Examples:
        >>> lfpt.simulate.mean_study(2)
        Simulation(30 subjects, 837 of 930 rows answered)
    """
    processes = _MEAN_CASES[whole_number("case", case, 1, len(_MEAN_CASES))]
    return _simulate(processes, np.arange(31), subjects, sparsity, seeded(seed))


def covariance_study(
    case: Literal[1, 2, 3, 4] = 1, *, sparsity: float = 0, subjects: int = 100, seed: int = 0
) -> Simulation:
    """One trend at the times 0 to 10, with a covariance that is not the model's kernel.

    Args:
        case: The covariance is squared exponential in 1, exponential in 2, compound symmetric in 3, and a
            mixture of the last two in 4. Cases 3 and 4 have Student-t curves.
        sparsity, subjects, seed: As for `mean_study`.

    Returns:
        The study, with its truth.

    Examples:
        >>> study = lfpt.simulate.covariance_study(3, subjects=50)
    """
    kernel = _KERNELS[whole_number("case", case, 1, len(_KERNELS))]
    process = _Process(lambda t: 0.1 + 2 * np.sin(t / 2) + np.cos(t / 2), kernel, _COVARIANCE_NOISE, case > 2)
    return _simulate((process,), np.arange(11), subjects, sparsity, seeded(seed))


def irregular_study(*, sparsity: float = 0.3, subjects: int = 50, seed: int = 0) -> Simulation:
    """Case 1 of `mean_study`, at 30 times that are drawn uniformly between 0 and 30.

    Args:
        sparsity, subjects, seed: As for `mean_study`.

    Returns:
        The study, with its truth.

    Examples:
        >>> study = lfpt.simulate.irregular_study(sparsity=0.5)
    """
    generator = seeded(seed)
    return _simulate((_WAVE,), np.sort(generator.uniform(0, 30, 30)), subjects, sparsity, generator)


def trial_study(
    effect: Literal["growing", "passing", "none"] = "growing",
    *,
    sparsity: float = 0.1,
    subjects: int = 200,
    seed: int = 0,
) -> Simulation:
    """A trial with visits at months 0, 1, 2, 4, 6, 9 and 12. A coin assigns the "usual" or the "new" arm.

    Args:
        effect: That of the new arm on the logit: "growing" from about month 2, "passing" with a peak at
            month 2.5, or "none".
        sparsity, subjects, seed: As for `mean_study`.

    Returns:
        The study, with its truth. Its rows also have an `arm`, and an `age` that has no effect.

    Examples:
        >>> list(lfpt.simulate.trial_study("passing").rows)
        ['subject', 'time', 'response', 'arm', 'age']
    """
    gain, generator = _EFFECTS[one_of("effect", effect, _EFFECTS)], seeded(seed)
    arms = _USUAL_CARE, replace(_USUAL_CARE, trend=lambda t: _USUAL_CARE.trend(t) + gain(t))
    trial = _simulate(arms, _VISITS, subjects, sparsity, generator)
    own = {"arm": np.array(["usual", "new"])[trial._kinds], "age": generator.integers(18, 80, subjects)}
    return replace(trial, rows=trial.rows.assign(**{name: x.repeat(len(_VISITS)) for name, x in own.items()}))


def _simulate(
    processes: tuple[_Process, ...],
    times: np.ndarray,
    subjects: int,
    sparsity: Any,
    generator: np.random.Generator,
) -> Simulation:
    share = share_dropped(sparsity)
    kinds = generator.integers(len(processes), size=whole_number("subjects", subjects, 1))
    signal, probability = np.empty((2, subjects, len(times)))
    for kind, process in enumerate(processes):
        signal[kinds == kind] = process.signal(generator, times, int(np.sum(kinds == kind)))
        probability[kinds == kind] = process.probability(signal[kinds == kind])
    response = pd.array((generator.random(signal.size) < probability.ravel()).astype(int), "Int64")
    response[generator.permutation(signal.size)[: round(share * signal.size)]] = pd.NA
    cells = pd.DataFrame(
        {"subject": np.repeat(np.arange(1, subjects + 1), len(times)), "time": np.tile(times, subjects)}
    )
    truth = cells.assign(signal=signal.ravel(), probability=probability.ravel())
    return Simulation(cells.assign(response=response), truth, processes, kinds)


def _vector(times: Any) -> np.ndarray:
    return np.atleast_1d(np.asarray(times, float))
