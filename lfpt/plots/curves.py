"""The main figure: each level's probability over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lfpt.data.panel import Panel
from lfpt.plots.style import dress, level_colours, literal, positions

TITLES = {"population": "Population", "typical": "Typical subject", "new_subject": "A new subject"}
# Past this many points, the observed shares of an ordinal response hide its curves.
MOST_ORDINAL_DOTS = 120


def plot_curves(ax: Axes, table: pd.DataFrame, panel: Panel, kind: str, prob: float, converged: bool) -> Axes:
    """Draw a table from `Fit.curves`: a line and band for each level, or thin lines for many subjects."""
    n_levels, response = len(panel.levels), panel.columns["response"]
    shown = range(n_levels) if panel.is_ordinal else range(1, 2)
    # The axes are subject, time, level, and mean or bound.
    values = table[["mean", "lower", "upper"]].to_numpy().reshape(-1, len(panel.grid), n_levels, 3)
    times, banded = positions(panel), len(values) == 1
    dotted = kind == "population" and (not panel.is_ordinal or len(times) * n_levels <= MOST_ORDINAL_DOTS)
    legend = {}
    for level, colour in zip(shown, level_colours(len(shown)), strict=True):
        if banded:
            _draw_band(ax, times, values[0, :, level], colour, alpha=0.16 if panel.is_ordinal else 0.22)
        else:
            marker, alpha = "o" if len(times) == 1 else "", np.clip(4 / np.sqrt(len(values)), 0.1, 0.9)
            ax.plot(times, values[:, :, level, 0].T, color=colour, linewidth=0.8, alpha=alpha, marker=marker)
        if dotted:
            _draw_shares(ax, times, panel, level, colour if panel.is_ordinal else "0.25")
        legend[level] = Line2D([], [], color=colour, linewidth=2)

    dress(
        ax, panel, "Probability" if panel.is_ordinal else f"Probability that {response} is {panel.levels[1]}"
    )
    if panel.is_ordinal:
        labels = [literal(panel.levels[level]) for level in legend]
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        ax.legend(list(legend.values())[::-1], labels[::-1], title=literal(response), **place)
    title = TITLES.get(kind) or (
        f"Subject {table['subject'].iloc[0]}" if banded else f"{len(values):,} subjects"
    )
    title += f": mean and {prob * 100:g}% interval" if banded else ": each one's mean"
    title += "; dots are observed shares" if dotted else ""
    ax.set_title(literal(title if converged else f"NOT CONVERGED\n{title}"), loc="left", fontsize="medium")
    return ax


def _draw_band(ax: Axes, times: np.ndarray, values: np.ndarray, colour: str, alpha: float) -> None:
    mean, lower, upper = values.T
    if len(times) == 1:
        ax.vlines(times, lower, upper, color=colour, alpha=2 * alpha, linewidth=8)
    else:
        ax.fill_between(times, lower, upper, color=colour, alpha=alpha, linewidth=0)
    ax.plot(times, mean, color=colour, linewidth=2, marker="D" if len(times) == 1 else "")


def _draw_shares(ax: Axes, times: np.ndarray, panel: Panel, level: int, colour: str) -> None:
    """The share of responses at a level, at each grid point. A dot's area follows their number."""
    answers = np.bincount(panel.point, minlength=len(times))
    hits = np.bincount(panel.point, panel.level == level, minlength=len(times))
    seen = answers > 0
    area = 2 + 18 * answers[seen] / answers.max()
    ax.scatter(
        times[seen], hits[seen] / answers[seen], area, color=colour, alpha=0.6, linewidths=0, clip_on=False
    )
