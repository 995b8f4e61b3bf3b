"""What the figures share: colours, axes, and users' text shown as typed."""

import textwrap

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from lfpt.data.panel import Panel

FIGURE_SIZE = (8.0, 4.5)
LABEL_WIDTH = 45
# From Okabe and Ito's palette for colour-blind readers, cool to warm.
PALETTE = ("#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7", "#000000")
PICKS = {1: (0,), 3: (0, 2, 4), 4: (0, 1, 3, 4)}


def level_colours(size: int) -> list[str]:
    """One colour for each of this many ordered levels."""
    if size > len(PALETTE):
        return [mpl.colors.to_hex(colour) for colour in mpl.colormaps["viridis"](np.linspace(0, 0.9, size))]
    return [PALETTE[place] for place in PICKS.get(size, range(size))]


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def positions(panel: Panel) -> np.ndarray:
    """The grid as values for the x axis. Durations are in days."""
    times = panel.zoneless_times
    return times / np.timedelta64(1, "D") if panel.clock.kind == "duration" else times


def dress(ax: Axes, panel: Panel, label: str) -> None:
    """Label axes that show a probability against time."""
    unit = {"number": "", "duration": " (days)", "date": f" ({panel.clock.zone})" if panel.clock.zone else ""}
    ax.set(
        xlabel=literal(panel.columns["time"] + unit[panel.clock.kind]),
        ylabel=literal(textwrap.fill(label, LABEL_WIDTH)),
        ylim=(0, 1),
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    if panel.clock.kind == "date":
        locator = AutoDateLocator(tz=panel.clock.zone)
        ax.xaxis.set(
            major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=panel.clock.zone)
        )
    elif panel.times.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
