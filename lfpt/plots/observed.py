"""The responses themselves, which need no fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from lfpt._util.messages import DataError
from lfpt.analysis.answers import Answers
from lfpt.data.panel import Panel
from lfpt.plots.style import entitle, level_colours, literal, one_axes, side_legend
from lfpt.plots.time_axis import dress_time, plain_positions, shade_events

MISSING = "0.88"
MOST_NAMED_SUBJECTS = 25
# No cell is narrower than this share of the window, which is about a pixel or two.
NARROWEST = 1 / 300


def raster(data: Panel | Answers, *, sort: bool = True, ax: Axes | None = None) -> Axes:
    """Every response as a coloured cell, with a row for each subject. Replicates share their cell.

    An absorbing level goes on to the end, here and in `shares`.

    Args:
        data: A `Fit` or a `Panel`.
        sort: Whether subjects are in order of their mean response, or else of their labels.
        ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.raster(lfpt.read(rows))
    """
    panel, ax = _carried(panel_of(data)), one_axes(ax)
    n, answers = len(panel.subjects), np.bincount(panel.subject, minlength=len(panel.subjects))
    means = np.where(answers > 0, np.bincount(panel.subject, panel.level, n) / np.maximum(answers, 1), -1)
    order = np.argsort(-means, kind="stable") if sort else np.arange(n)
    # Observations are sorted by subject and time, so a cell's are consecutive.
    cell = panel.subject * len(panel.grid) + panel.point
    _, first, which, sharing = np.unique(cell, return_index=True, return_inverse=True, return_counts=True)
    height = 1 / sharing[which]
    top = np.argsort(order)[panel.subject] - 0.5 + (np.arange(len(cell)) - first[which]) * height
    left, right = (edge[panel.point] for edge in _cell_edges(panel))
    corners = np.stack([[left, right, right, left], [top, top, top + height, top + height]]).T
    colours = level_colours(len(panel.levels))
    cells = PolyCollection(
        list(corners), facecolors=np.array(colours)[panel.level], linewidths=0, antialiased=False
    )
    ax.add_collection(cells).set_rasterized(True)
    dress_time(ax, panel, panel.columns["subject"], is_probability=False)
    ax.set(xlim=(left.min(), right.max()), ylim=(n - 0.5, -0.5), yticks=[])
    if n <= MOST_NAMED_SUBJECTS:
        ax.set_yticks(range(n), [literal(label) for label in panel.subjects[order]], fontsize="x-small")
    _level_legend(ax, panel, "white")
    entitle(ax, f"A row for each of {n:,} subjects" + (", by mean response" if sort else ""))
    return ax


def shares(data: Panel | Answers, *, events: Any = None, ax: Axes | None = None) -> Axes:
    """The share of the subjects at each level, and with no response, at each grid time.

    Args:
        data: A `Fit` or a `Panel`.
        events, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.shares(lfpt.read(rows))
    """
    panel, ax = _carried(panel_of(data)), one_axes(ax)
    cell = panel.subject * len(panel.grid) + panel.point
    weight = 1 / np.bincount(cell)[cell] / len(panel.subjects)
    (left, right), bottom = _cell_edges(panel), np.zeros(len(panel.grid))
    style: dict[str, Any] = {"width": right - left, "align": "edge", "linewidth": 0, "rasterized": True}
    for level, colour in enumerate(level_colours(len(panel.levels))):
        height = np.bincount(panel.point, weight * (panel.level == level), len(panel.grid))
        ax.bar(left, height, bottom=bottom, color=colour, **style)
        bottom = bottom + height
    ax.bar(left, 1 - bottom, bottom=bottom, color=MISSING, **style)
    dress_time(ax, panel, "Share of subjects")
    ax.set_xlim(left.min(), right.max())
    shade_events(ax, panel, events, in_front=True)
    _level_legend(ax, panel, MISSING)
    entitle(ax, "Responses at each time")
    return ax


def panel_of(data: Any) -> Panel:
    """The data of a fit, or the panel itself."""
    if not isinstance(panel := getattr(data, "panel", data), Panel):
        raise DataError(f"Expected a Fit, or a Panel as lfpt.read gives; got {type(data).__name__}.")
    return panel


def _carried(panel: Panel) -> Panel:
    """With a row at each later grid time for a subject who is absorbed. It is fit for drawing alone."""
    ends = np.flatnonzero(np.isin(panel.level, panel.absorbing))
    if not len(ends):
        return panel
    end, point = np.nonzero(panel.point[ends, None] < np.arange(len(panel.grid)))
    rows, time = np.append(np.arange(len(panel.time)), ends[end]), np.append(panel.time, panel.grid[point])
    order = np.argsort(rows, kind="stable")
    return replace(
        panel, subject=panel.subject[rows[order]], level=panel.level[rows[order]], time=time[order]
    )


def _cell_edges(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Equal cells about the grid's times, as wide as they can be without overlapping."""
    width = max(np.diff(panel.grid).min(initial=panel.window), NARROWEST * panel.window)
    return plain_positions(panel, panel.grid - width / 2), plain_positions(panel, panel.grid + width / 2)


def _level_legend(ax: Axes, panel: Panel, missing: str) -> None:
    patches = [Patch(color=colour) for colour in level_colours(len(panel.levels))]
    entries = [*zip(panel.levels, patches, strict=True), ("no response", Patch(fc=missing, ec="0.7"))]
    side_legend(ax, entries[::-1], panel.columns["response"])
