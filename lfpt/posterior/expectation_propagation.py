"""One subject's curve given their responses, for many draws at once, by expectation propagation.

Each response is stood in for by a Gaussian factor, chosen so that the curve has the mean and variance there
that the response itself would give it (Minka, 2001). It needs no sampling, and gives the responses' joint
probability with the curve integrated out. That can be 10% low where logits are far from zero, which cancels
between draws in a forecast, and which importance sampling from the Gaussian corrects for a score.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_ndtr, logsumexp, ndtri
from scipy.stats import qmc

from lfpt._util.quadrature import FINE_MIXTURE, log_expected_expit

# Iteration ends when no factor would change its time's mean or variance by this share of their scale.
# Importance sampling corrects what is left, and so allows more.
TOLERANCE, ROUGH_TOLERANCE = 2e-3, 3e-2
MOST_ITERATIONS = 200
# All factors move at once, so each goes only part of the way; less, for a draw that swings.
FIRST_STEP = 0.8
LEAST_PRECISION = 1e-9
# Importance sampling takes this many quasi-random curves, a quarter of them with factors this much weaker.
CURVES, WEAKENING = 256, 8
CHUNK_CELLS = 200_000
# Their coordinates are whole numbers, which wrap round as a shifted point does.
STEPS = 2**16

BySample = Float[np.ndarray, " sample"]
ByRow = Float[np.ndarray, "sample row"]
ByTime = Float[np.ndarray, "sample time"]
Matrices = Float[np.ndarray, "sample time time"]


class Responses(NamedTuple):
    """A subject's yes/no rows: each one's position among the times, its outcome, and its offset by sample."""

    time: Int[np.ndarray, " row"]
    yes: Bool[np.ndarray, " row"]
    offset: ByRow


class Conditional(NamedTuple):
    """By sample: the responses' log probability, and the curve's mean and variance at the wanted times."""

    log_probability: BySample
    mean: ByTime
    variance: ByTime


class _Factors(NamedTuple):
    """Each row's `exp(pull f - precision f^2 / 2)`, in the curve less `mu`."""

    precision: ByRow
    pull: ByRow


class _Curve(NamedTuple):
    """The Gaussian that the factors make at the answered times. `inverse` is `(Sigma + 1 / precision)^-1`."""

    mean: ByTime
    variance: ByTime
    inverse: Matrices
    weights: ByTime


def condition(
    mu: ByTime, sigma: Matrices, noise: BySample, responses: Responses, wanted: Int[np.ndarray, " time"]
) -> Conditional:
    """Condition curves that are `N(mu, sigma)` on responses."""
    prior = Conditional(np.zeros(len(mu)), mu[:, wanted], sigma[:, wanted, wanted])
    if not len(responses.time):
        return prior
    times, latent, factors, curve = _propagate(mu, sigma, noise, responses)
    across = sigma[:, wanted[:, None], times]
    return Conditional(
        latent.log_probability(factors, curve),
        prior.mean + np.einsum("swt,st->sw", across, curve.weights),
        np.maximum(prior.variance - np.sum(across @ curve.inverse * across, axis=-1), 0),
    )


def condition_jointly(
    mu: ByTime, sigma: Matrices, noise: ByRow, responses: Responses, wanted: Int[np.ndarray, "set member"]
) -> Conditional:
    """The same for sets of times, each with a covariance matrix in place of a variance."""
    prior = Conditional(np.zeros(len(mu)), mu[:, wanted], sigma[:, wanted[..., None], wanted[:, None]])
    if not len(responses.time):
        return prior
    times, latent, factors, curve = _propagate(mu, sigma, noise, responses)
    across = sigma[:, wanted[..., None], times]
    return Conditional(
        latent.log_probability(factors, curve),
        prior.mean + np.einsum("swmt,st->swm", across, curve.weights),
        prior.variance - across @ curve.inverse[:, None] @ across.mT,
    )


def integrate(mu: ByTime, sigma: Matrices, noise: BySample, responses: Responses) -> BySample:
    """The responses' log probability by sample, as from `condition` but for its bias."""
    if not len(responses.time):
        return np.zeros(len(mu))
    times, latent, factors, _ = _propagate(mu, sigma, noise, responses, ROUGH_TOLERANCE)
    generator, parts = np.random.default_rng(0), []
    points = (STEPS * qmc.Sobol(len(times), seed=generator).random(CURVES).T).astype(np.uint16, order="C")
    size = max(1, CHUNK_CELLS // (CURVES * len(responses.time)))
    for at in np.split(np.arange(len(mu)), range(size, len(mu), size)):
        shifts = (STEPS * generator.random((len(at), len(times), 1))).astype(np.uint16)
        white = _normal_quantiles().take(points + shifts)
        parts.append(latent.part(at, True).sampled(_Factors(*(x[at] for x in factors)), white))
    return np.concatenate(parts)


@cache
def _normal_quantiles() -> np.ndarray:
    return ndtri((np.arange(STEPS) + 0.5) / STEPS).astype(np.float32)


def _propagate(
    mu: ByTime, sigma: Matrices, noise: BySample, responses: Responses, tolerance: float = TOLERANCE
) -> tuple[np.ndarray, "_Latent", _Factors, _Curve]:
    times, place = np.unique(responses.time, return_inverse=True)
    shift = mu[:, responses.time] + responses.offset
    among = sigma[:, times[:, None], times]
    latent = _Latent(among, shift, noise.reshape(len(mu), -1), np.where(responses.yes, 1.0, -1.0), place)
    # The draws are alike, so the average one's factors are a good start for all.
    typical = _Latent._make([*(x.mean(axis=0, keepdims=True) for x in latent[:3]), *latent[3:]])
    start = typical.solve(_Factors(np.full(typical.shift.shape, 0.1), np.zeros(typical.shift.shape)))[0]
    moved = _Factors(start.precision + 0 * shift, start.pull + start.precision * (typical.shift - shift))
    return times, latent, *latent.solve(moved, tolerance)


class _Latent(NamedTuple):
    sigma: Matrices
    shift: ByRow
    noise: Float[np.ndarray, "sample #row"]
    sign: Float[np.ndarray, " row"]
    place: Int[np.ndarray, " row"]

    def solve(self, factors: _Factors, tolerance: float = TOLERANCE) -> tuple[_Factors, _Curve]:
        """Iterate, each time on the samples that have not settled."""
        curve, active = self._curve(factors), np.arange(len(self.sigma))
        step, last = np.full(len(active), FIRST_STEP), np.zeros(self.shift.shape)
        for _ in range(MOST_ITERATIONS):
            now = _Factors(*(x[active] for x in factors))
            mean, variance = (x[active][:, self.place] for x in curve[:2])
            target = self.part(active, False)._match(now, mean, variance)[0]
            tighten = target.precision - now.precision
            move = (target.pull - now.pull - tighten * mean) * np.sqrt(variance)
            unsettled = np.maximum(np.abs(move), np.abs(tighten * variance)).max(axis=1) > tolerance
            if not unsettled.any():
                return factors, curve
            swings = np.sum(move * last[active], axis=1) < -0.5 * np.sum(last[active] ** 2, axis=1)
            step[active], last[active] = step[active] * np.where(swings, 0.6, 1.0), move
            active = active[unsettled]
            for array, old, new in zip(factors, now, target, strict=True):
                array[active] += step[active, None] * (new - old)[unsettled]
            fresh = self.part(active, True)._curve(_Factors(*(x[active] for x in factors)))
            for array, new in zip(curve, fresh, strict=True):
                array[active] = new
        raise FloatingPointError(f"A subject's curve had not settled after {MOST_ITERATIONS} iterations.")

    def log_probability(self, factors: _Factors, curve: _Curve) -> BySample:
        """The integral of the prior times the factors, each scaled to have its response's integral."""
        mean, variance = curve.mean[:, self.place], curve.variance[:, self.place]
        _, log_mass, (outer_mean, outer_variance) = self._match(factors, mean, variance)
        scales = np.log(outer_variance / variance) + outer_mean**2 / outer_variance - mean**2 / variance
        precision, pull = map(self._by_time, factors)
        log_determinant = 2 * np.log(np.linalg.cholesky(self._scaled(precision)).diagonal(0, 1, 2)).sum(
            axis=1
        )
        return (
            np.sum(log_mass + scales / 2, axis=1) + (np.sum(pull * curve.mean, axis=1) - log_determinant) / 2
        )

    def sampled(self, factors: _Factors, white: Float[np.ndarray, "sample time curve"]) -> BySample:
        """The same integral by importance sampling, along axes on which prior and factors are diagonal.

        The curves are in single precision, whose rounding is far below the error of sampling.
        """
        precision, pull = map(self._by_time, factors)
        root = np.sqrt(precision)
        strength, vectors = np.linalg.eigh(root[:, :, None] * self.sigma * root[:, None])
        strength = np.maximum(strength[:, ::-1, None], 0)
        to_curve = vectors[..., ::-1] * np.sqrt(strength).mT / root[..., None]
        centre = to_curve.mT @ pull[..., None] / (1 + strength)
        precisions, n_wide = 1 + strength / [WEAKENING, 1], CURVES // 4
        gaps, sds = white.copy(), (precisions**-0.5).astype(np.float32)
        gaps[..., :n_wide] *= sds[..., :1]
        gaps[..., n_wide:] *= sds[..., 1:]
        # The prior's density at the centre plus a gap is expanded, so that only the gaps are rounded.
        squares = np.concatenate([precisions, np.ones_like(centre)], -1).mT.astype(np.float32) @ gaps**2
        scales = np.log(precisions).sum(axis=1) / 2 + np.log([n_wide, CURVES - n_wide])
        proposal = np.logaddexp(*(scales[:, each, None] - squares[:, each] / 2 for each in (0, 1)))
        prior = -(squares[:, 2] + np.sum(centre**2, axis=1)) / 2 - (centre.mT.astype(np.float32) @ gaps)[:, 0]
        to_rows = self.sign[:, None] * to_curve[:, self.place]
        logits = to_rows.astype(np.float32) @ gaps
        logits += (to_rows @ centre + (self.sign * self.shift)[..., None]).astype(np.float32)
        likelihood = log_expected_expit(logits, self.noise[..., None]).sum(axis=1)
        return logsumexp(likelihood + prior - proposal, axis=1)

    def part(self, samples: np.ndarray, with_sigma: bool) -> "_Latent":
        """Some of the samples. `sigma` is large, and is taken along only if asked for."""
        sigma = self.sigma[samples] if with_sigma else self.sigma
        return self._replace(sigma=sigma, shift=self.shift[samples], noise=self.noise[samples])

    def _by_time(self, rows: ByRow) -> ByTime:
        return rows @ (self.place[:, None] == np.arange(self.sigma.shape[1]))

    def _scaled(self, precision: ByTime) -> Matrices:
        root = np.sqrt(precision)
        return np.eye(root.shape[1]) + root[:, :, None] * self.sigma * root[:, None]

    def _curve(self, factors: _Factors) -> _Curve:
        precision, pull = map(self._by_time, factors)
        root, inverse = np.sqrt(precision), np.linalg.inv(self._scaled(precision))
        variance = (1 - inverse.diagonal(0, 1, 2)) / precision
        inverse *= root[:, :, None] * root[:, None]
        weights = pull - (inverse @ (self.sigma @ pull[..., None]))[..., 0]
        # Where a factor is all but flat, that shortcut to the variance has lost its digits.
        if (flat := np.flatnonzero((precision * variance).min(axis=1) < 1e-8)).size:
            sigma = self.sigma[flat]
            variance[flat] = sigma.diagonal(0, 1, 2) - np.sum(sigma @ inverse[flat] * sigma, axis=-1)
        return _Curve((self.sigma @ weights[..., None])[..., 0], variance, inverse, weights)

    def _match(
        self, factors: _Factors, mean: ByRow, variance: ByRow
    ) -> tuple[_Factors, ByRow, tuple[ByRow, ByRow]]:
        """Each row's matching factor, its response's log probability, and the law that the others give it."""
        outer_variance = 1 / np.maximum(1 / variance - factors.precision, LEAST_PRECISION)
        outer_mean = outer_variance * (mean / variance - factors.pull)
        weight, sd = np.array(FINE_MIXTURE).T[..., None, None]
        spread = np.sqrt(outer_variance + self.noise + sd**2)
        z = self.sign * (outer_mean + self.shift) / spread
        logs = np.log(weight) + log_ndtr(z)
        largest = logs.max(axis=0)
        log_mass = largest + np.log(np.exp(logs - largest).sum(axis=0))
        slopes = weight * np.exp(-z * z / 2 - log_mass) / (np.sqrt(2 * np.pi) * spread)
        slope = self.sign * slopes.sum(axis=0)
        bend = slope**2 + np.sum(slopes * z / spread, axis=0)
        precision = np.maximum(bend / np.maximum(1 - outer_variance * bend, 1e-12), LEAST_PRECISION)
        pull = slope + precision * (outer_mean + outer_variance * slope)
        return _Factors(precision, pull), log_mass, (outer_mean, outer_variance)
