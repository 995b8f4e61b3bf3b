"""Time on an axis: positions, ticks, labels and shaded events."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import MaxNLocator

from lfpt._util.messages import DataError
from lfpt.data.panel import Panel
from lfpt.plots.style import LABEL_WIDTH, literal

MOST_NAMED_CELLS = 12


def positions(panel: Panel, numbers: np.ndarray) -> np.ndarray:
    """Times as values for the x axis. Durations are in days."""
    return panel.clock.zoneless(numbers) if panel.clock.kind == "date" else numbers


def plain_positions(panel: Panel, numbers: np.ndarray) -> np.ndarray:
    """The same as floats, for shapes that take no dates."""
    return date2num(panel.clock.zoneless(numbers)) if panel.clock.kind == "date" else numbers


def time_label(panel: Panel) -> str:
    """The time column's name, with its unit or zone."""
    unit = {"number": "", "duration": " (days)", "date": f" ({panel.clock.zone})" if panel.clock.zone else ""}
    return literal(panel.columns["time"] + unit[panel.clock.kind], LABEL_WIDTH)


def lag_label(panel: Panel) -> str:
    """The label of an axis of lengths of time."""
    return f"Lag ({length_unit(panel)})"


def length_unit(panel: Panel) -> str:
    """What a length of time is counted in."""
    return literal(panel.columns["time"]) if panel.clock.kind == "number" else "days"


def time_names(panel: Panel, numbers: np.ndarray) -> list[str]:
    """Times as short text."""
    if panel.clock.kind != "date":
        digits = next(d for d in range(3, 18) if len({f"{x:.{d}g}" for x in numbers}) == len(set(numbers)))
        return [f"{x:.0f}" if x == round(x) else f"{x:.{digits}g}" for x in numbers]
    dates = panel.clock.labels(numbers)
    return list(dates.strftime("%Y-%m-%d %H:%M" if dates.normalize().has_duplicates else "%Y-%m-%d"))


def dress_time(ax: Axes, panel: Panel, label: str, is_probability: bool = True) -> None:
    """Label axes that show something against time."""
    ax.set(xlabel=time_label(panel), ylabel=literal(label, LABEL_WIDTH))
    if is_probability:
        ax.set_ylim(0, 1)
        ax.grid(axis="y", color="0.92")
    if panel.clock.kind == "date":
        ax.xaxis.axis_date(panel.clock.zone)
        locator = AutoDateLocator(tz=panel.clock.zone, minticks=3, maxticks=8)
        formatter = ConciseDateFormatter(locator, tz=panel.clock.zone)
        # Days and months name themselves, so the corner needs only the year.
        formatter.offset_formats[2] = "%Y"
        formatter.formats[2] = formatter.zero_formats[2] = "%b %d"
        ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    elif panel.times.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def dress_matrix(ax: Axes, panel: Panel, numbers: np.ndarray) -> None:
    """Label the rows and columns of a matrix by time."""
    at = np.arange(0, len(numbers), -(-len(numbers) // MOST_NAMED_CELLS))
    names = np.array(time_names(panel, numbers))[at]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(at, names, **slant if max(map(len, names)) * len(at) > 36 else {})
    ax.set_yticks(at, names)
    ax.set(xlabel=time_label(panel), ylabel=time_label(panel))
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)


def spread_times(panel: Panel, most: int) -> pd.Index:
    """At most this many of the grid's times, at an even stride."""
    return panel.times[:: -(-len(panel.grid) // most)]


def event_spans(panel: Panel, events: Any) -> dict[str, np.ndarray]:
    """Each event's first and last time, from a mapping or from a frame with a row for each of its times."""
    time = panel.columns["time"]
    if isinstance(events, pd.DataFrame) and {"event", time} <= set(events.columns):
        events = {name: rows[time] for name, rows in events.groupby("event", sort=False, observed=True)}
    if not isinstance(events, Mapping | None):
        raise DataError(
            f"events= must map each name to a time or to (start, end), "
            f"or be a frame with the columns 'event' and {time!r}."
        )
    spans = {str(name): panel.clock.numbers(x, f"events[{name!r}]") for name, x in (events or {}).items()}
    return {name: np.array([numbers.min(), numbers.max()]) for name, numbers in spans.items()}


def shade_events(ax: Axes, panel: Panel, events: Any, named: bool = True, in_front: bool = False) -> None:
    """Shade each event, and write its name along it."""
    for name, span in event_spans(panel, events).items():
        start, middle, end = plain_positions(panel, np.array([span[0], span.mean(), span[1]]))
        colour, order = ("white", 2) if in_front else ("0.6", 0.6)
        ax.axvspan(start, end, color=colour, alpha=0.3, linewidth=1.5 * (start == end), zorder=order)
        if named:
            ax.text(
                middle,
                0.985,
                literal(name),
                transform=ax.get_xaxis_transform(),
                bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1},
                rotation=90,
                ha="center",
                va="top",
                fontsize="x-small",
                clip_on=True,
            )
