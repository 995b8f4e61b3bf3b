"""Correlation coefficients of two-way tables of probabilities, which are on the last two axes."""

import numpy as np
from scipy.special import ndtr, ndtri

from lfpt._util.quadrature import normal_cdf2
from lfpt.analysis.pairs import table_covariance

# Below this a probability is lost in the rounding of those near 1.
NEARLY_ZERO = 1e-13
NEARLY_CERTAIN = 1e-10
# The polychoric correlation is found as Fisher's z: within these bounds, by steps up to this, to this error.
LARGEST_Z, LONGEST_STEP, TOLERANCE = 7.0, 0.5, 1e-6
MOST_STEPS = 200


def pearson(tables: np.ndarray) -> np.ndarray:
    """The correlation of the two positions among the levels."""
    gaps = np.subtract.outer(*2 * [np.arange(tables.shape[-1])]) ** 2 / 2
    first, second = (np.sum(p @ gaps * p, axis=-1) for p in (tables.sum(axis=-1), tables.sum(axis=-2)))
    return np.clip(table_covariance(tables) / np.maximum(np.sqrt(first * second), NEARLY_ZERO), -1, 1)


def polychoric(tables: np.ndarray) -> np.ndarray:
    """The correlation of the normal pair that, cut to have the table's margins, makes it most likely.

    With two levels that pair gives the table exactly, and this is the tetrachoric correlation.
    It is found by Fisher scoring, which halves its bracket instead whenever that is slow to shrink.
    """
    flat = tables.reshape(-1, *tables.shape[-2:])
    margins = (flat.sum(axis=axis).cumsum(axis=1)[:, :-1] for axis in (2, 1))
    rows, columns = (ndtri(np.clip(margin, NEARLY_ZERO, 1 - NEARLY_ZERO)) for margin in margins)
    z = np.arctanh(np.clip(pearson(flat), -0.9, 0.9))
    # A response that is certain tells nothing of another, and gets 0.
    varies = np.maximum(flat.sum(axis=1), flat.sum(axis=2)).max(axis=1) < 1 - NEARLY_CERTAIN
    z[~varies] = 0
    low, high, active = np.full(len(z), -LARGEST_Z), np.full(len(z), LARGEST_Z), np.flatnonzero(varies)
    for number in range(MOST_STEPS):
        here = z[active]
        step = _scoring_step(flat[active], rows[active, :, None], columns[active, None, :], here)
        low[active], high[active] = np.where(step > 0, [here, high[active]], [low[active], here])
        target = here + np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        astray = (target < low[active]) | (target > high[active]) | (number > 20)
        z[active] = np.where(astray, (low[active] + high[active]) / 2, target)
        active = active[np.abs(z[active] - here) > TOLERANCE]
        if not len(active):
            break
    return np.tanh(z).reshape(tables.shape[:-2])


def _scoring_step(tables: np.ndarray, rows: np.ndarray, columns: np.ndarray, z: np.ndarray) -> np.ndarray:
    r, edges = np.tanh(z)[:, None, None], ((0, 0), (1, 1), (1, 1))
    below = np.pad(normal_cdf2(rows, columns, r), edges)
    below[:, 1:-1, -1], below[:, -1, 1:-1], below[:, -1, -1] = ndtr(rows[..., 0]), ndtr(columns[:, 0]), 1
    # The derivative of the distribution function in r is the density, and that of r in z is 1 - r^2.
    exponent = (2 * r * rows * columns - rows**2 - columns**2) / (2 * (1 - r**2))
    rise = np.pad(np.exp(exponent) * np.sqrt(1 - r**2) / (2 * np.pi), edges)
    cells, slopes = (np.diff(np.diff(x, axis=1), axis=2) for x in (below, rise))
    scores = slopes / np.maximum(cells, NEARLY_ZERO)
    return np.sum(tables * scores, axis=(1, 2)) / np.maximum(np.sum(slopes * scores, axis=(1, 2)), 1e-300)
