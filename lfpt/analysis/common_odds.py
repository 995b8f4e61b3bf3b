"""The proportional odds model of two distributions, fitted to many pairs at once."""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

# Every level is given this share at least, so that the estimate is finite where an arm is certain.
LEAST_SHARE = 1e-10
TOLERANCE, MOST_ITERATIONS = 1e-6, 500


def common_log_odds(
    first: Float[np.ndarray, "*row level"], second: Float[np.ndarray, "*row level"]
) -> Float[np.ndarray, "*row"]:
    """The maximum likelihood `effect` in `P(above cut k) = expit(+-effect / 2 - cut_k)`."""
    shares = np.maximum([x.reshape(-1, x.shape[-1]).T for x in (first, second)], LEAST_SHARE)
    below, above = shares.cumsum(axis=1)[:, :-1], shares[:, ::-1].cumsum(axis=1)[:, -2::-1]
    by_cut = np.subtract(*np.log(above / below))
    effect = np.average(by_cut, axis=0, weights=1 / np.sum(1 / above + 1 / below, axis=0))
    cuts, active = np.log(below / above).mean(axis=0), np.arange(len(effect))
    for _ in range(MOST_ITERATIONS):
        gaps = np.diff(cuts, axis=0)
        of_cuts, of_effect = _newton_step(shares, cuts, gaps, effect[active])
        logits = np.abs(of_cuts).max(axis=0) + np.abs(of_effect) / 2
        relative = np.max(np.abs(np.diff(of_cuts, axis=0)) / gaps, axis=0, initial=0)
        # A damped step changes no logit by 1 and closes no gap, so the curvature holds along it.
        size = 1 / np.hypot(1, 1.5 * np.maximum(logits, relative))
        effect[active] += size * of_effect
        if not (unsettled := (logits > TOLERANCE) | (relative > 1e-3)).any():
            return effect.reshape(first.shape[:-1])
        shares, cuts, active = (
            shares[..., unsettled],
            (cuts + size * of_cuts)[:, unsettled],
            active[unsettled],
        )
    raise FloatingPointError(f"A common odds ratio had not settled after {MOST_ITERATIONS} iterations.")


def _newton_step(
    shares: Float[np.ndarray, "2 level row"], cuts: np.ndarray, gaps: np.ndarray, effect: np.ndarray
) -> tuple[Float[np.ndarray, "cut row"], Float[np.ndarray, " row"]]:
    """A level's chance is that of passing the cut below, times failing the next, times `1 - exp(-gap)`."""
    logits = np.array([0.5, -0.5])[:, None, None] * effect - cuts
    up, down = expit(logits), expit(-logits)
    slope = shares[:, 1:] * down - shares[:, :-1] * up
    bend = (shares[:, 1:] + shares[:, :-1]) * up * down
    push = shares[:, 1:-1].sum(axis=0) / np.expm1(gaps)
    gradient = -slope.sum(axis=0) - np.diff(push, axis=0, prepend=0, append=0)
    across = (bend[1] - bend[0]) / 2
    free, carried = _solve_chain(bend.sum(axis=0), push / -np.expm1(-gaps), np.stack([gradient, across], 1))
    own = np.sum((slope[0] - slope[1]) / 2 - across * free, axis=0)
    step = own / np.sum(bend.sum(axis=0) / 4 - across * carried, axis=0)
    return free - carried * step, step


def _solve_chain(own: np.ndarray, ties: np.ndarray, sides: Float[np.ndarray, "cut side row"]) -> np.ndarray:
    """Solve a diagonal matrix plus these ties between neighbours, in place and with no subtraction."""
    passed = np.empty(ties.shape)
    for k, tie in enumerate(ties):
        passed[k] = tie / (tie + own[k])
        own[k + 1] += passed[k] * own[k]
        sides[k + 1] += passed[k] * sides[k]
    sides[-1] /= own[-1]
    for k in reversed(range(len(ties))):
        sides[k] = sides[k] / (ties[k] + own[k]) + passed[k] * sides[k + 1]
    return sides.swapaxes(0, 1)
