"""What the figures share: colours, axes, titles, and users' text shown as typed."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lfpt._util.messages import DataError, listing
from lfpt.analysis.contrasts import require_design
from lfpt.models.specification import Specification
from lfpt.posterior.draws import Posterior

FIGURE_SIZE = (8.0, 4.5)
SQUARE_SIZE = (6.0, 5.2)
LABEL_WIDTH = 45
# From Okabe and Ito's palette for colour-blind readers, cool to warm.
PALETTE = ("#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7", "#000000")
# Of two levels the second is the one whose curve is drawn, and has the colour of a lone curve.
PICKS = {1: (0,), 2: (3, 0), 3: (0, 2, 4), 4: (0, 1, 3, 4)}
# Where lines cross, they differ in more than colour.
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")
FAINT = 0.15


def level_colours(size: int) -> list[str]:
    """One colour for each of this many ordered levels."""
    if size > len(PALETTE):
        return [mpl.colors.to_hex(colour) for colour in mpl.colormaps["viridis"](np.linspace(0, 0.9, size))]
    return [PALETTE[place] for place in PICKS.get(size, range(size))]


def stage_colours(spec: Specification) -> list[str]:
    """One for each process. That of a stage is its level's."""
    colours = level_colours(len(spec.panel.levels))
    return (
        [colours[place] for place in spec.panel._transient[:-1]] if spec.process_labels else level_colours(1)
    )


def group_values(posterior: Posterior, option: str, covariate: Any) -> list[Any]:
    """All of a covariate's values if they are few, and else its quartiles."""
    design = require_design(posterior)
    name = design.settable[place_of(option, covariate, design.settable)]
    return design.levels(name) if design.is_discrete(name) else design.quantiles(name, [0.25, 0.5, 0.75])


def literal(text: object, width: int | None = None) -> str:
    """Text that matplotlib will not read as mathematics, wrapped if a width is given."""
    text = str(text)
    if width and len(text) > width:
        # Lines of about equal length leave no word stranded.
        even = math.ceil(len(text) / math.ceil(len(text) / width))
        text = textwrap.fill(text, min(width, even + 6))
    return text.replace("$", r"\$")


def one_axes(ax: Axes | None, size: tuple[float, float] = FIGURE_SIZE) -> Axes:
    """The user's axes, or those of a new figure, without the top and right borders."""
    return many_axes(ax, 1, size=size)[0]


def many_axes(
    ax: Any, count: int, columns: int = 1, size: tuple[float, float] | None = None, **sharing: Any
) -> np.ndarray:
    """The user's axes, or those of a new figure, as a flat array of this many."""
    if ax is None:
        import matplotlib.pyplot as plt  # Choosing a backend is left until a window may be wanted.

        rows = math.ceil(count / columns)
        size = size or (max(FIGURE_SIZE[0], 2.3 * columns), 0.6 + 2.4 * rows)
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **sharing)[1]
        for place in range(count, ax.size):
            ax.flat[place].remove()
            ax.flat[place - columns].tick_params(labelbottom=True)
        ax = ax.ravel()[:count]
    axes = np.ravel(np.asarray(ax, object))
    if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
        raise DataError(f"ax= must be {'one' if count == 1 else f'an array of {count}'} matplotlib axes.")
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.set_axisbelow(True)
    return axes


def entitle(ax: Axes, text: str, converged: bool = True) -> None:
    """Title the axes, and say so if the fit behind them has not converged."""
    ax.set_title(
        ("" if converged else "NOT CONVERGED\n") + literal(text), loc="left", fontsize="medium", wrap=True
    )


def side_legend(
    ax: Axes, entries: Mapping[Any, Artist] | Sequence[tuple[Any, Artist]], title: str = ""
) -> None:
    """A legend to the right of the axes, where it hides nothing."""
    labels, handles = zip(*(entries.items() if isinstance(entries, Mapping) else entries), strict=True)
    ax.legend(
        handles,
        [literal(label, 22) for label in labels],
        title=literal(title, 22) or None,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        alignment="left",
    )


def draw_band(
    ax: Axes, x: np.ndarray, values: np.ndarray, colour: str, alpha: float = 0.22, dashes: Any = "-"
) -> Line2D:
    """Draw means and intervals, which are in three columns. A lone value is a point on a bar."""
    mean, lower, upper = values.T
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=colour, alpha=2 * alpha, linewidth=8)
    else:
        # A faint band is one of several that may overlap, and gets an edge by which to follow it.
        edge = (colour, 0.5 if alpha < FAINT else 0)
        ax.fill_between(x, lower, upper, facecolor=(colour, alpha), edgecolor=edge, linewidth=0.5)
    marker = "D" if len(x) == 1 else ""
    return ax.plot(x, mean, color=colour, linewidth=2, linestyle=dashes, marker=marker, zorder=2.5)[0]


def draw_intervals(
    ax: Axes, names: Sequence[Any], values: np.ndarray, colours: Sequence[str]
) -> list[Line2D]:
    """Draw means and intervals, which are by group, name and those three. Each name has a row."""
    keys = []
    for place, (group, colour) in enumerate(zip(values, colours, strict=True)):
        y = np.arange(len(names)) + 0.7 * ((place + 0.5) / len(values) - 0.5)
        ax.hlines(y, group[:, 1], group[:, 2], color=colour, linewidth=2)
        keys += ax.plot(group[:, 0], y, "osD^vP"[place % 6], color=colour)
    ax.set_yticks(range(len(names)), [literal(name, 32) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    return keys


def place_of(name: str, label: Any, labels: Sequence[Any]) -> int:
    """The position of the level or stage that the option `name` names."""
    if np.ndim(label) > 0 or label not in labels:
        raise DataError(f"{name}= must be one of {listing(labels)}; got {label!r}.")
    return list(labels).index(label)


def band_name(prob: float, band: Any) -> str:
    """A band in words."""
    return f"{percent(prob)} {'simultaneous band' if band == 'simultaneous' else 'interval'}"


def setting_name(setting: Mapping[str, Any] | None) -> str:
    """Covariates' values in words."""
    return ", ".join(f"{name} {short(value)}" for name, value in (setting or {}).items()) or "as observed"


def short(value: Any) -> str:
    """A covariate's value, with six digits at most."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def percent(prob: float) -> str:
    """A probability as "95%"."""
    return f"{prob * 100:g}%"
