"""What moving the observations to the grid costs, and the size of grid that a fit should take."""

import math

import numpy as np
from scipy.special import expit

from lfpt.analysis.covariance import range_draws
from lfpt.data.grid import gathered_grid, grid_of_size, nearest_point, run_starts
from lfpt.models.kernels import Periodic
from lfpt.models.specification import Specification
from lfpt.posterior.draws import Posterior
from lfpt.posterior.predictor import Predictor

# In log score for each response.
MOST_LOSS = 0.002
# Times that are this share of the practical range apart have a correlation of 0.94.
COARSE_SHIFT = 0.1
# Subjects with no more responses than this, on average, start on a grid of this size.
FEW_RESPONSES, COARSE_POINTS = 16, 32
# The finest grid that a loss leads to, and that a cycle does. A sweep's cost grows with the size cubed.
MOST_POINTS, MOST_CYCLE_POINTS = 256, 512
POINTS_PER_CYCLE = 8
# Times are bunched if this share of an even grid's points, well placed, would be as close to them.
MOST_BUNCHED = 0.6
SAMPLES = 200
# That of the normal distribution whose distribution function is nearest to the logistic.
LOGISTIC_PRECISION = 1.7**-2


def grids(spec: Specification) -> list[np.ndarray]:
    """Those to try in turn, for data whose grid is free.

    They are even, unless the model's curves are learned and the times come in bunches, as prompts and visits
    do. Points then go to the bunches, and the first grid is the coarsest that is as close as the even one.
    Deaths come between the visits and hide their bunches, so with absorbing levels the usual move decides.
    """
    times, sizes = spec.panel.time, grid_sizes(spec)
    if spec.panel.absorbing:
        moves = [
            np.std(times - x[nearest_point(times, x)])
            for x in (gathered_grid(times, sizes[0]), grid_of_size(times, sizes[0]))
        ]
        return [
            (gathered_grid if moves[0] <= MOST_BUNCHED * moves[1] else grid_of_size)(times, size)
            for size in sizes
        ]
    needed = len(run_starts(np.sort(times), spec.panel.window / (sizes[0] - 1), sizes[0]))
    if not spec.terms.learned or needed > MOST_BUNCHED * sizes[0]:
        return [grid_of_size(times, size) for size in sizes]
    coarser = [size for size in (COARSE_POINTS, 2 * COARSE_POINTS) if needed <= size < sizes[0]]
    return [gathered_grid(times, size) for size in coarser + sizes]


def grid_sizes(spec: Specification) -> list[int]:
    """The sizes to try in turn, for data whose grid is free."""
    panel = spec.panel
    size = (
        COARSE_POINTS
        if len(panel.level) <= FEW_RESPONSES * len(np.unique(panel.subject))
        else len(panel.grid)
    )
    if period := shortest_period(spec):
        size = max(size, min(math.ceil(POINTS_PER_CYCLE * panel.window / period) + 1, MOST_CYCLE_POINTS))
    sizes = [size]
    while sizes[-1] < min(MOST_POINTS, len(np.unique(panel.time))):
        sizes.append(min(2 * sizes[-1], MOST_POINTS))
    return sizes


def shortest_period(spec: Specification) -> float | None:
    """That of the kernel's cycles, if it has any."""
    return min((term._length for term in spec.kernel._terms if isinstance(term, Periodic)), default=None)


def is_coarse(posterior: Posterior) -> bool:
    """Whether a finer grid is called for."""
    return shift_share(posterior) > COARSE_SHIFT or loss(posterior) > MOST_LOSS


def shift_share(posterior: Posterior) -> float:
    """The largest move to the grid, over the shortest of the stages' median practical ranges."""
    if not posterior.panel.largest_shift or (ranges := range_draws(posterior)) is None:
        return 0.0
    return float(posterior.panel.largest_shift / np.median(ranges, axis=1).min())


def loss(posterior: Posterior) -> float:
    """An estimate of the log score that each response loses by its move.

    A logit that is `d` off loses `p (1 - p) d^2 / 2`. The larger of two such sums is taken: for the slopes of
    the fitted curves between grid points, and for slopes about each point that the curves miss.
    """
    if not posterior.has_curves:  # A hazard takes the exact times.
        return 0.0
    posterior = posterior.living
    panel, samples = posterior.panel, posterior.samples(SAMPLES)
    if not panel.largest_shift or len(panel.grid) < 2 or len(samples) < 2:
        return 0.0
    shift = panel.time - panel.grid[panel.point]
    other = np.clip(panel.point + np.sign(shift).astype(int), 0, len(panel.grid) - 1)
    gap = panel.grid[other] - panel.grid[panel.point]
    share = np.divide(shift, gap, out=np.zeros(len(gap)), where=gap != 0)
    predictor, rows = Predictor.on_grid(posterior), np.arange(len(shift))
    seen, yes = posterior.family.outcomes(panel.level)

    def means(some: np.ndarray) -> np.ndarray:
        """Each row's probability, and how much it changes on the way to its own time."""
        total = np.zeros((2, *seen.shape))
        for sample in some[:, None]:
            # A row's own error, which is large in an item of a joint fit, flattens its probabilities.
            flattening = np.sqrt(1 + LOGISTIC_PRECISION * posterior.noise[:, sample])
            here, there = (
                predictor.of_observations(rows, sample, at).mean[:, 0] / flattening for at in (None, other)
            )
            total += expit([here, here + share * (there - here)])
        return np.stack([total[0], total[1] - total[0]]) / len(some)

    # The product of two halves' changes has no part that is Monte Carlo error squared.
    (first, change), (second, other_change) = map(means, np.array_split(samples, 2))
    chance = (first + second) / 2
    variance = np.maximum(chance * (1 - chance), 1e-3)
    along_curves = np.sum(seen * change * other_change / variance) / 2
    scores = np.array([seen * (yes - chance), seen * variance])
    # A response's rows at two cuts are no independent yeses and noes: only their sum is a score.
    missed = _missed_slopes(
        panel.point, shift, *(scores.sum(axis=1, keepdims=True) if posterior.family.cuts else scores)
    )
    return float(max(along_curves, missed, 0) / len(shift))


def _missed_slopes(
    point: np.ndarray, shift: np.ndarray, residuals: np.ndarray, variances: np.ndarray
) -> float:
    """The gain from a slope for each stage and grid point, less three standard errors more than chance's."""
    squares = []
    for residual, variance in zip(residuals, variances, strict=True):
        weight = np.maximum(np.bincount(point, variance), 1e-300)
        centred = shift - (np.bincount(point, variance * shift) / weight)[point]
        score, information = np.bincount(point, residual * centred), np.bincount(point, variance * centred**2)
        varies = information > 1e-9 * weight * np.max(shift**2)
        squares += list(score[varies] ** 2 / information[varies])
    return (sum(squares) - len(squares) - 3 * math.sqrt(2 * len(squares))) / 2
