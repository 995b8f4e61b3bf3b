"""How the clusters differ."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lfpt._util.messages import DataError, count
from lfpt.analysis.answers import Answers
from lfpt.plots.covariates import logit_words, of_part
from lfpt.plots.style import PALETTE, entitle, literal, many_axes, percent, place_of

MOST_NAMED = 30


def clusters(
    fit: Answers, *, part: Any = None, stage: Any = None, prob: float = 0.95, ax: Any = None
) -> np.ndarray:
    """Each cluster's effect on the logit, averaged over time, lowest first. Each tier has axes of its own.

    Up to 30 clusters of a tier are named, and of more the two at the ends. Orange intervals leave out zero.

    Args:
        part: With absorbing levels, one of that column of `Fit.effects`. The first by default.
        stage: As for `surface`.
        fit, prob: As for `curves`.
        ax: An array of axes, one for each tier. By default, those of a new figure.

    Returns:
        An array of the axes.

    Examples:
        The fit of these examples has no clusters. The manual's guide to trials draws one that has.

        >>> lfpt.plots.clusters(fit)
        Traceback (most recent call last):
        lfpt._util.messages.DataError: The fit has no clusters. Give cluster= to lfpt.fit.
    """
    table = of_part(fit.effects("clusters", prob=prob), part)
    stages = [x for x in table["stage"].unique().tolist() if x != ""] if "stage" in table else []
    if stages:
        table = table[table["stage"] == stages[0 if stage is None else place_of("stage", stage, stages)]]
    elif stage is not None:
        raise DataError("stage= goes with an ordinal response whose stages are linked or separate.")
    tiers = table["tier"].unique()
    axes = many_axes(ax, len(tiers), size=(8.0, 1.0 + 2.6 * len(tiers)), sharey=True)
    for each, tier in zip(axes, tiers, strict=True):
        draw_tier(each, table[table["tier"] == tier])
    title = f"Effects on the logit of {logit_words(fit._posterior, table)}"
    title += f", stage {table['stage'].iloc[0]}" if stages else ""
    entitle(axes[0], f"{title}: mean and {percent(prob)} interval", fit.converged)
    return axes


def draw_tier(ax: Axes, table: pd.DataFrame) -> None:
    """Draw a table that has one row for each cluster of a tier."""
    table, x = table.sort_values("mean", kind="stable"), np.arange(len(table))
    colours = np.where((table["lower"] > 0) | (table["upper"] < 0), PALETTE[4], PALETTE[0])
    width = np.clip(120 / len(x), 0.4, 2)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.vlines(x, table["lower"], table["upper"], colors=list(colours), linewidth=width, alpha=0.6)
    ax.scatter(x, table["mean"], 4 + 6 * width**2, colours, linewidths=0, zorder=3)
    tier, names = table["tier"].iloc[0], [str(label) for label in table["cluster"]]
    if len(set(names)) < len(names):
        names = [f"{name} ({within})" for name, within in zip(names, table["within"], strict=True)]
    at = x if len(x) <= MOST_NAMED else x[[0, -1]]
    is_crowded = len(at) > 2 and max(map(len, names)) * len(at) > 36
    ax.set_xticks(at, [literal(names[k], 20) for k in at], rotation=90 * is_crowded, fontsize="small")
    ax.set(
        xlabel=literal(f"{tier}: {count(len(x), 'cluster')}, lowest first", 45), ylabel="Effect on the logit"
    )
