"""How subjects differ in a covariate's effect."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lfpt._util.messages import DataError, count
from lfpt.analysis.answers import Answers
from lfpt.plots.covariates import logit_words, of_part
from lfpt.plots.style import PALETTE, entitle, literal, one_axes, percent, place_of

MOST_NAMED = 30


def slopes(
    fit: Answers,
    covariate: str | None = None,
    *,
    stage: Any = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each subject's own effect of a covariate, lowest first, against the mean effect and the spread.

    The shade is one standard deviation of the population's slopes on each side of the mean. Estimates are
    drawn towards the mean, so they differ less than the true slopes. Orange intervals leave out zero.

    Args:
        covariate: One of that column of `Fit.effects("spread")`. The first by default.
        stage: As for `surface`.
        fit, prob, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        The fit of these examples has no slopes. The manual's guide to diaries draws one that has.

        >>> lfpt.plots.slopes(fit)
        Traceback (most recent call last):
        lfpt._util.messages.DataError: The fit has no slopes. Give slopes= to lfpt.fit, such as slopes="dose".
    """
    spread = fit.effects("spread", prob=prob)
    names = spread["covariate"].unique().tolist()
    chosen = {"covariate": names[0 if covariate is None else place_of("covariate", covariate, names)]}
    if stages := [x for x in spread["stage"].unique().tolist() if x != ""] if "stage" in spread else []:
        chosen["stage"] = stages[0 if stage is None else place_of("stage", stage, stages)]
    elif stage is not None:
        raise DataError("stage= goes with an ordinal response whose stages are linked or separate.")

    def picked(table: pd.DataFrame) -> pd.DataFrame:
        return table[(table[list(chosen)] == pd.Series(chosen, dtype=object)).all(axis=1)]

    own, mean = picked(fit.effects("slopes", prob=prob)), picked(of_part(fit.effects(), None))["mean"].iloc[0]
    _draw_subjects(ax := one_axes(ax), own, mean, picked(spread)["mean"].iloc[0])
    ax.set_ylabel(literal(f"Effect on the logit of {logit_words(fit._posterior, own)}", 36))
    title = f"Own effects of {chosen['covariate']}" + (f", stage {chosen['stage']}" if stages else "")
    entitle(ax, f"{title}: mean and {percent(prob)} interval", fit.converged)
    return ax


def _draw_subjects(ax: Axes, table: pd.DataFrame, mean: float, sd: float) -> None:
    table, x = table.sort_values("mean", kind="stable"), np.arange(len(table))
    colours = np.where((table["lower"] > 0) | (table["upper"] < 0), PALETTE[4], PALETTE[0])
    width = np.clip(120 / len(x), 0.4, 2)
    shade = ax.axhspan(mean - sd, mean + sd, color="0.9", linewidth=0, zorder=0)
    ax.axhline(0, color="0.3", linewidth=0.8)
    line = ax.axhline(mean, color="black", linestyle="--", linewidth=1.2)
    ax.vlines(x, table["lower"], table["upper"], colors=list(colours), linewidth=width, alpha=0.6)
    ax.scatter(x, table["mean"], 4 + 6 * width**2, colours, linewidths=0, zorder=3)
    at, names = x if len(x) <= MOST_NAMED else x[[0, -1]], [*map(str, table["subject"])]
    is_crowded = len(at) > 2 and max(map(len, names)) * len(at) > 36
    ax.set_xticks(at, [literal(names[k], 20) for k in at], rotation=90 * is_crowded, fontsize="small")
    ax.set_xlabel(f"{count(len(x), 'subject')}, lowest first")
    labels = f"mean effect, {mean:.3g}", f"± one standard deviation, {sd:.3g}"
    ax.legend([line, shade], labels, loc="upper left", fontsize="small", edgecolor="none")
