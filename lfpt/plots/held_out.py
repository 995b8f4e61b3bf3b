"""Whether held-out responses come about as often as they were predicted to."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from lfpt._util.messages import whole_number
from lfpt.analysis.held_out import Validation
from lfpt.analysis.intervals import tail_quantiles
from lfpt.plots.style import entitle, level_colours, one_axes, percent, place_of, side_legend


def calibration(
    result: Validation, *, level: Any = None, bins: int = 10, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The share of held-out responses at a level, against its predicted probability.

    Args:
        result: From `lfpt.cross_validate`.
        bins: How many, of equal counts. Their intervals allow for a subject's responses being alike.
        level, prob, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.calibration(lfpt.cross_validate(fit, folds=2), bins=5)
    """
    panel, tails, bins = result.panel, tail_quantiles(prob), whole_number("bins", bins, 1)
    levels = panel.shown
    ax = one_axes(ax, (5.8 if len(levels) > 1 else 5.0, 4.8))
    colours = level_colours(len(panel.levels))
    keys = {}
    ax.plot([0, 1], [0, 1], color="0.5", linewidth=0.8)
    for place in levels if level is None else [place_of("level", level, panel.levels)]:
        predicted, share, size = _bins(result, place, bins)
        lower, upper = (stats.beta.ppf(tail, size * share + 0.5, size * (1 - share) + 0.5) for tail in tails)
        ax.vlines(predicted, lower, upper, color=colours[place], alpha=0.6)
        (keys[panel.levels[place]],) = ax.plot(
            predicted, share, "osD^vP"[place % 6], color=colours[place], markersize=5, clip_on=False
        )
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="Predicted probability", ylabel="Observed share", aspect="equal")
    side_legend(ax, list(keys.items())[::-1], panel.columns["response"])
    entitle(ax, f"Held-out calibration, with {percent(prob)} intervals", result.converged)
    return ax


def _bins(result: Validation, level: int, bins: int) -> np.ndarray:
    """Each bin's mean prediction, its share of hits, and how many independent responses it is worth."""
    predicted = result.probabilities.iloc[:, level].to_numpy()
    hit = (result.rows["response"] == result.panel.levels[level]).to_numpy(float)
    table = pd.DataFrame({"predicted": predicted, "hit": hit, "subject": result.rows["subject"].to_numpy()})
    edges, found = np.quantile(predicted, np.linspace(0, 1, bins + 1)[1:-1]), []
    for _, part in table.groupby(np.searchsorted(edges, predicted)):
        errors = part["hit"] - part["hit"].mean()
        inflation = np.sum(errors.groupby(part["subject"]).sum() ** 2) / max(np.sum(errors**2), 1e-12)
        found.append((part["predicted"].mean(), part["hit"].mean(), len(part) / max(inflation, 1)))
    return np.transpose(found)
