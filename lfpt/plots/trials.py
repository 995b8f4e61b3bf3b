"""A trial's estimands: the time at each level, who dropped out, and how much that could matter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lfpt._util.messages import DataError
from lfpt.analysis.answers import Answers
from lfpt.analysis.measures import MEASURES, Measure
from lfpt.analysis.tipping import conclusions
from lfpt.data.departures import arms, departure_table
from lfpt.data.panel import Panel
from lfpt.plots.covariates import at_level, measure_name
from lfpt.plots.observed import panel_of
from lfpt.plots.style import (
    draw_intervals,
    entitle,
    group_values,
    level_colours,
    literal,
    many_axes,
    one_axes,
    percent,
    setting_name,
    short,
    side_legend,
)
from lfpt.plots.time_axis import dress_time, length_unit, plain_positions

# For an interval that is below the value of no difference, holds it, and is above it.
SIDES = ("#F5C98A", "#F0F0F0", "#A6CEE8")
MOST_WRITTEN_SHIFTS = 11


def time_in(
    fit: Answers,
    levels: Any = None,
    *,
    by: Any = None,
    times: Any = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """`Fit.time_in`, as points on intervals.

    Args:
        levels: Those whose time is added up. By default each level has a row.
        by: A covariate, with a point for each of the values that `groups` takes.
        times: As for `Fit.time_in`.
        fit, prob, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.time_in(fit, by="arm")
    """
    panel = fit.panel
    sets = [[x] for x in panel.levels[::-1]] if levels is None else [list(np.ravel(np.array(levels, object)))]
    settings = [{}] if by is None else [{by: value} for value in group_values(fit._posterior, "by", by)]
    values = np.array(
        [[fit.time_in(each, at=at, times=times, prob=prob).iloc[0] for each in sets] for at in settings]
    )
    ax = one_axes(ax, (7.0, 1.5 + 0.22 * len(sets) * (1 + len(settings))))
    names = [" or ".join(map(str, each)) for each in sets]
    keys = draw_intervals(ax, names, values, level_colours(len(settings)))
    ax.set(xlabel=f"Expected time ({length_unit(panel)})", ylabel=literal(panel.columns["response"], 20))
    ax.set_xlim(left=0)
    if by is not None:
        side_legend(ax, [(short(at[by]), key) for at, key in zip(settings, keys, strict=True)], by)
    entitle(ax, f"Time at each level: mean and {percent(prob)} interval", fit.converged)
    return ax


def dropouts(
    data: Panel | Answers, a: Mapping[str, Any], b: Mapping[str, Any], *, ax: Any = None
) -> np.ndarray:
    """The share of each arm that has dropped out, which steps up at their last response and has its colour.

    Args:
        data: A `Fit` or a `Panel`.
        a, b: The arms, as for `Fit.contrast`.
        ax: An array of two axes. By default, those of a new figure.

    Returns:
        An array of the axes.

    Examples:
        >>> new, usual = lfpt.plots.dropouts(fit, {"arm": "new"}, {"arm": "usual"})
    """
    panel = panel_of(data)
    arms(panel, a, b)
    draw_dropouts(axes := many_axes(ax, 2, 2, (9.0, 3.8), sharey=True), panel, a, b, 2)
    return axes


def draw_dropouts(axes: np.ndarray, panel: Panel, a: Any, b: Any, columns: int) -> None:
    """Draw each arm on its axes, which are in so many columns."""
    table, sizes = departure_table(panel, a, b), [*map(len, arms(panel, a, b))]
    x = plain_positions(panel, panel.grid)
    colours, living = level_colours(len(panel.levels)), panel._transient
    highest = 1.08 * max(table.groupby("arm")["share"].sum().to_numpy().max(initial=0), 0.05)
    for each, arm, setting, size in zip(axes, "ab", (a, b), sizes, strict=True):
        own, shares = table[table["arm"] == arm], np.zeros((len(panel.levels), len(x)))
        places = pd.Index(panel.levels).get_indexer(own["level"]), panel.times.get_indexer(own["time"])
        shares[places] = own["share"]
        areas = each.stackplot(
            x, shares[living].cumsum(axis=1), colors=[colours[k] for k in living], step="post", linewidth=0
        )
        dress_time(each, panel, "Share that has dropped out" * (arm == "a" or columns == 1))
        each.set(ylim=(0, highest), xmargin=0)
        each.yaxis.set(
            major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1, 0)
        )
        entitle(each, f"{setting_name(setting)}: {own['count'].sum():,} of {size:,} dropped out")
    if len(living) > 1:
        side_legend(
            axes[columns - 1], list(zip(panel._living.levels, areas, strict=True))[::-1], "last response"
        )


def tipping_point(
    fit: Answers,
    a: Mapping[str, Any],
    b: Mapping[str, Any],
    *,
    shifts: Any = None,
    measure: Measure = "win_probability",
    level: Any = None,
    levels: Any = None,
    cumulative: bool = False,
    average: bool = False,
    times: Any = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """`Fit.tipping_point`, with a cell for each pair of shifts and a line where the conclusion changes.

    Args:
        a, b, shifts, measure, levels, cumulative, average: As for `Fit.tipping_point`.
        level: For a measure of each level, the one to show. The highest by default.
        times: One time, unless the measure is "time_in" or an average.
        fit, prob, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.tipping_point(fit, {"arm": "new"}, {"arm": "usual"}, shifts=[-2, -1, 1, 2])
    """
    options: dict[str, Any] = {
        "measure": measure,
        "levels": levels,
        "cumulative": cumulative,
        "average": average,
    }
    table = fit.tipping_point(a, b, shifts=shifts, times=times, prob=prob, **options)
    table = at_level(fit.panel, table, level, cumulative, [len(fit.panel.levels) - 1])
    if "time" in table and table["time"].nunique() > 1:
        raise DataError(
            "The figure shows one number for each pair of shifts. Give one time, or average=True."
        )
    ax = one_axes(ax, (7.6, 5.0))
    draw_tipping(ax, table, a, b, MEASURES[measure].null, prob)
    what = measure_name(fit.panel, table, measure, cumulative, levels)
    when = (
        f" at {fit.panel.columns['time']} {table['time'].iloc[0]}"
        if "time" in table
        else ", on average" * average
    )
    entitle(ax, f"{what}{when}: {setting_name(a)} against {setting_name(b)}", fit.converged)
    return ax


def draw_tipping(ax: Axes, table: pd.DataFrame, a: Any, b: Any, null: float, prob: float) -> None:
    """Draw a table that has one row for each pair of shifts."""
    table = table.assign(side=conclusions(table, null))
    sides, means = (table.pivot(index="shift_b", columns="shift_a", values=name) for name in ("side", "mean"))
    side, stride = sides.to_numpy(), -(-max(sides.shape) // MOST_WRITTEN_SHIFTS)
    ax.imshow(
        side, ListedColormap(SIDES), vmin=-1, vmax=1, origin="lower", aspect="auto", interpolation="nearest"
    )
    walls = [[(x + 0.5, y - 0.5), (x + 0.5, y + 0.5)] for y, x in np.argwhere(np.diff(side, axis=1))]
    walls += [[(x - 0.5, y + 0.5), (x + 0.5, y + 0.5)] for y, x in np.argwhere(np.diff(side, axis=0))]
    ax.add_collection(LineCollection(walls, colors="0.1", linewidths=1.8, capstyle="projecting"))
    corner = sides.columns.get_loc(0) - 0.42, sides.index.get_loc(0) - 0.42
    at_random = ax.add_patch(Rectangle(corner, 0.84, 0.84, fill=False, edgecolor="0.1", linestyle=":"))
    digits = int(np.sum(means.abs().max(axis=None) < np.array([3, 30])))
    for (y, x), mean in np.ndenumerate(means) if stride == 1 else ():
        text = f"{mean:z.{digits}f}".replace("-", "\N{MINUS SIGN}")
        ax.text(x, y, text, ha="center", va="center", fontsize=8)
    for axis, values, setting in (ax.xaxis, sides.columns, a), (ax.yaxis, sides.index, b):
        at = np.arange(values.get_loc(0) % stride, len(values), stride)
        axis.set_ticks(at, [f"{x:.3g}".replace("-", "\N{MINUS SIGN}") for x in values[at]])
        axis.set_label_text(literal(f"Shift in the dropouts of {setting_name(setting)}", 40))
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    words = f"below {null:g}", f"holds {null:g}", f"above {null:g}"
    keys = [(words[k + 1], Patch(fc=SIDES[k + 1], ec="0.6")) for k in np.unique(side)[::-1]]
    side_legend(ax, [*keys, ("no shift", at_random)], f"{percent(prob)} interval")
