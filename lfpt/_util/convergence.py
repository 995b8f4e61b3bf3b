"""R-hat and effective sample sizes (Vehtari et al., 2021) of many scalars at once.

The values are ArviZ's. It takes one scalar at a time, and longer to import than a small fit samples.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, special

TAILS = (0.05, 0.95)
# The draws that are worked on at once.
CHUNK = 2**18


def convergence_statistics(values: np.ndarray) -> list[np.ndarray]:
    """Rank-normalised split R-hat, bulk ESS and tail ESS of an array over chain, draw and scalar."""
    return list(_by_chunk(_statistics, values).reshape(3, -1))


def relative_efficiency(values: np.ndarray) -> np.ndarray:
    """The ESS of each mean of such an array, as a share of its draws."""
    return _by_chunk(lambda draws: _effective_size(_halves(draws)) / draws[0].size, values)


def _by_chunk(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """The function takes draws by scalar, chain and draw, as do those below."""
    draws, step = np.moveaxis(values, -1, 0), max(CHUNK // values[..., 0].size, 1)
    chunks = (np.ascontiguousarray(draws[at : at + step], float) for at in range(0, len(draws), step))
    with np.errstate(all="ignore"):
        return np.concatenate([*map(function, chunks)], axis=-1)


def _statistics(draws: np.ndarray) -> np.ndarray:
    halves = _halves(draws)
    bulk, spread = map(_scores, (halves, np.abs(halves - np.median(halves, (1, 2), keepdims=True))))
    tails = [_effective_size(1.0 * (halves <= x)) for x in np.quantile(draws, TAILS, (1, 2), keepdims=True)]
    found = np.fmax(_r_hat(bulk), _r_hat(spread)), _effective_size(bulk), np.minimum(*tails)
    return np.where(np.isfinite(draws).all(axis=(1, 2)), found, np.nan)


def _halves(draws: np.ndarray) -> np.ndarray:
    size = draws.shape[2] // 2
    return np.concatenate([draws[..., :size], draws[..., -size:]], axis=1)


def _scores(draws: np.ndarray) -> np.ndarray:
    """Blom's normal scores. Ties, which a rejected move leaves, share their mean rank."""
    flat, size = draws.reshape(len(draws), -1), draws[0].size
    order, places = np.argsort(flat), np.arange(size)
    ascending = np.take_along_axis(flat, order, 1)
    is_first = np.diff(ascending, prepend=-np.inf) != 0
    first = np.maximum.accumulate(np.where(is_first, places, 0), axis=1)
    last = np.minimum.accumulate(np.where(np.roll(is_first, -1, 1), places, size - 1)[:, ::-1], 1)[:, ::-1]
    by_double_rank = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    np.put_along_axis(scores := np.empty_like(flat), order, by_double_rank[first + last], 1)
    return scores.reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That within a chain, and an estimate of the posterior's."""
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / draws.shape[2]) + draws.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, whole = _variances(draws)
    return np.sqrt(whole / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence of the sums of pairs of autocorrelations."""
    length, size, (within, whole) = draws.shape[2], draws[0].size, _variances(draws)
    padded, n_pairs = fft.next_fast_len(2 * length, real=True), max((length - 1) // 2, 1)
    spectra = fft.rfft(draws - draws.mean(axis=2, keepdims=True), padded)
    covariances = fft.irfft(np.mean(spectra.real**2 + spectra.imag**2, axis=1), padded) / length
    correlations = 1 - (within[:, None] - covariances[:, : 2 * n_pairs]) / whole[:, None]
    correlations[:, 0] = 1
    even, pairs = correlations[:, ::2], correlations[:, ::2] + correlations[:, 1::2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1) & (np.arange(n_pairs) < n_pairs - 1)
    # The even half of the next pair counts once, which steadies the estimate for an antithetic chain.
    end = np.arange(len(draws)), counted.sum(axis=1)
    rest = np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=counted) - 1 + rest
    return size / np.where(np.ptp(draws, axis=(1, 2)) < 1e-15, 1, np.maximum(time, 1 / np.log10(size)))
