"""How one subject's responses hang together over time."""

import itertools
import textwrap
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from lfpt._util.messages import DataError, one_of
from lfpt.analysis.answers import Answers, Source
from lfpt.analysis.correlation import data_correlation, folded_grid, model_correlations, refuse_period
from lfpt.analysis.intervals import ESTIMATES
from lfpt.data.panel import Panel
from lfpt.plots.observed import panel_of
from lfpt.plots.style import (
    DASHES,
    PALETTE,
    SQUARE_SIZE,
    draw_band,
    entitle,
    literal,
    many_axes,
    one_axes,
    percent,
    place_of,
    side_legend,
    stage_colours,
)
from lfpt.plots.time_axis import dress_matrix, dress_time, lag_label, positions, spread_times, time_names
from lfpt.posterior.requests import wanted_times

USUAL_TIMES = 12
MOST_WRITTEN_CELLS = 8
JOINT_TIMES = 36
# A correlation in the data is drawn if it rests on this many pairs, or on half of the subjects.
FEWEST_PAIRS = 10


class Triangles(NamedTuple):
    """Correlations by time and time: Pearson above the diagonal, the other below. NaN is not drawn."""

    panel: Panel
    numbers: np.ndarray
    values: np.ndarray
    source: str
    converged: bool

    @classmethod
    def of(cls, data: Answers | Panel, source: str | None, times: Any, period: Any = None) -> "Triangles":
        panel, fit = panel_of(data), None if isinstance(data, Panel) else data
        sources = ("model", "data") if fit else ("data",)
        source = one_of("source", source or sources[0], sources)
        times = spread_times(panel, USUAL_TIMES) if times is None and period is None else times
        numbers = wanted_times(panel, times).values if period is None else folded_grid(panel, period)[0]
        labels, kinds = panel.clock.labels(numbers), ("pearson", "polychoric")
        if fit and source == "model":
            refuse_period(period)
            tables = model_correlations(fit._posterior, kinds, wanted_times(panel, times), 0.95)
        else:
            tables = [data_correlation(panel, kind, times, period, 0.95, warn=False) for kind in kinds]
            tables = [x[x["pairs"] >= min(FEWEST_PAIRS, len(panel.subjects) / 2)] for x in tables]
        squares = (table.pivot(index="time1", columns="time2", values="mean") for table in tables)
        matrices = [square.reindex(labels, columns=labels).to_numpy(float) for square in squares]
        rank = np.arange(len(numbers))
        values = np.select([rank[:, None] < rank, rank[:, None] > rank], matrices, np.nan)
        return cls(panel, numbers, values, source, not fit or source == "data" or fit.converged)

    @property
    def latent(self) -> str:
        """The name of the coefficient below the diagonal."""
        return "polychoric" if self.panel.is_ordinal else "tetrachoric"

    def draw(self, ax: Axes | None) -> Axes:
        ax, size = one_axes(ax, SQUARE_SIZE), len(self.numbers)
        _draw_matrix(ax, self.panel, self.numbers, self.values)
        for corner in np.arange(size) - 0.5:
            ax.add_patch(Rectangle((corner, corner), 1, 1, color="white", linewidth=0))
        ax.plot(*2 * [[-0.5, size - 0.5]], color="0.3", linewidth=0.8)
        entitle(ax, f"{self.source.title()}: Pearson above the diagonal, {self.latent} below", self.converged)
        return ax


def kernel(fit: Answers, *, lags: Any = None, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """`Fit.covariance` by lag, with a line for each separate stage.

    Args:
        lags: As for `Fit.covariance`.
        fit, prob, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.kernel(fit)
    """
    panel, table = fit.panel, fit.covariance(lags=lags, prob=prob)
    ax, values = one_axes(ax), table[ESTIMATES].to_numpy().reshape(fit._posterior.family.n_processes, -1, 3)
    x, alpha = table["lag"].unique(), 0.14 if len(values) > 1 else 0.22
    styles = zip(values, stage_colours(fit._posterior), itertools.cycle(DASHES))
    lines = [draw_band(ax, x, stage, colour, alpha, dashes) for stage, colour, dashes in styles]
    ax.set(xlabel=lag_label(panel), ylabel="Covariance of the logit", xmargin=0)
    ax.set_ylim(bottom=0)
    if len(values) > 1:
        side_legend(ax, list(zip(panel._living.levels, lines, strict=False)), "stage")
    entitle(ax, f"Covariance kernel: mean and {percent(prob)} interval", fit.converged)
    return ax


def correlation(
    data: Answers | Panel,
    *,
    source: Source | None = None,
    times: Any = None,
    period: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The responses' correlations: Pearson above the diagonal, and tetrachoric or polychoric below it.

    Args:
        data: A `Fit` or a `Panel`.
        source: By default "model" for a fit and "data" for a panel. Grey is a pair with too few responses.
        times: Up to 12 of the grid's by default.
        period: As for `Fit.correlation`.
        ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.correlation(fit.panel)
    """
    return Triangles.of(data, source, times, period).draw(ax)


def surface(fit: Answers, *, stage: Any = None, times: Any = None, ax: Axes | None = None) -> Axes:
    """The correlation of a subject's logits, from `Sigma`.

    Args:
        stage: The level of one of separate stages. The first by default.
        fit, times, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.surface(fit)
    """
    panel, numbers = fit.panel, wanted_times(fit.panel, times).values
    table, name = _of_stage(fit.correlation("signal", times=times), panel, stage)
    ax = one_axes(ax, SQUARE_SIZE)
    _draw_matrix(ax, panel, numbers, table["mean"].to_numpy().reshape(len(numbers), -1))
    entitle(ax, f"Correlation of a subject's logits{name}", fit.converged)
    return ax


def components(
    fit: Answers,
    count: int = 3,
    *,
    stage: Any = None,
    times: Any = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The principal components of `Sigma`.

    Args:
        count: How many.
        stage: As for `surface`.
        fit, times, prob, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.components(fit, 2)
    """
    panel, x = fit.panel, positions(fit.panel, wanted_times(fit.panel, times).values)
    table, name = _of_stage(fit.components(count, times=times, prob=prob), panel, stage)
    ax, entries = one_axes(ax), {}
    ax.axhline(0, color="0.6", linewidth=0.8)
    styles = itertools.cycle(zip((PALETTE[k] for k in (0, 4, 2, 5)), DASHES, strict=True))
    for (number, rows), (colour, dashes) in zip(table.groupby("component"), styles, strict=False):
        line = draw_band(ax, x, rows[ESTIMATES].to_numpy(), colour, 0.12, dashes)
        entries[f"{number}: {rows['share'].iloc[0]:.0%}"] = line
    dress_time(ax, panel, "Change in the logit for one sd", is_probability=False)
    side_legend(ax, entries, "share of variance")
    entitle(ax, f"Principal components{name}: mean and {percent(prob)} interval", fit.converged)
    return ax


def joint_probability(
    fit: Answers, t1: Any, t2: Any = None, *, prob: float = 0.95, ax: Any = None
) -> np.ndarray:
    """`Fit.joint_probability`, beside a dashed line for what independent responses would give.

    Args:
        t1: One time. Each level there gets a row of axes.
        t2: Up to 36 of the grid's times by default. Each level at those gets a column.
        fit, prob: As for `curves`.
        ax: An array of axes, by level and level. By default, those of a new figure.

    Returns:
        An array of the axes.

    Examples:
        >>> lfpt.plots.joint_probability(fit, 0).shape
        (2, 2)
    """
    panel, count = fit.panel, len(fit.panel.levels)
    t2 = spread_times(panel, JOINT_TIMES) if t2 is None else t2
    values = fit.joint_probability(t1, t2, prob=prob)[ESTIMATES].to_numpy().reshape(-1, count, count, 3)
    size = (max(7.0, 2.1 * count), max(4.5, 0.8 + 1.5 * count))
    axes = many_axes(ax, count**2, count, size, sharex=True, sharey="row").reshape(count, count)
    x, first = positions(panel, wanted_times(panel, t2).values), panel.clock.numbers(t1, "t1")
    independent = values[..., 0].sum(axis=2, keepdims=True) * values[..., 0].sum(axis=1, keepdims=True)
    highest = np.maximum(values.max(axis=(0, 2, 3)), independent.max(axis=(0, 2), initial=1e-3))
    at_first = f"at {panel.columns['time']} {time_names(panel, first)[0]}"
    for (row, column), each in np.ndenumerate(axes):
        draw_band(each, x, values[:, row, column], PALETTE[0])
        each.plot(x, independent[:, row, column], "--_"[: 2 + (len(x) == 1)], color="0.3", linewidth=1)
        each.axvline(positions(panel, first)[0], color="0.75", linewidth=0.8, zorder=0)
        dress_time(each, panel, "", is_probability=False)
        each.set(ylim=(0, min(1.0, 1.05 * highest[row])), xlabel=each.get_xlabel() * (row == count - 1))
        if column == 0:
            each.set_ylabel(f"{literal(panel.levels[row], 20)}\n{literal(at_first, 24)}")
        if row == 0:
            entitle(
                each,
                textwrap.fill(f"and {panel.levels[column]} at each time", 22),
                fit.converged or column > 0,
            )
    if ax is None:
        title = f"Joint probability of {panel.columns['response']} at two times: mean and {percent(prob)} "
        title += "interval; dashed if independent"
        axes[0, 0].figure.suptitle(literal(title), x=0.01, ha="left", fontsize="medium", wrap=True)
    return axes


def _of_stage(table: pd.DataFrame, panel: Panel, stage: Any) -> tuple[pd.DataFrame, str]:
    """One stage's rows, and its name to go in a title."""
    if "stage" not in table:
        if stage is not None:
            raise DataError("stage= goes with an ordinal response whose stages are separate.")
        return table, ""
    stages = panel._living.levels[:-1]
    label = stages[0 if stage is None else place_of("stage", stage, stages)]
    return table[table["stage"] == label], f", stage {label}"


def _draw_matrix(ax: Axes, panel: Panel, numbers: np.ndarray, values: np.ndarray) -> None:
    colours = mpl.colormaps["RdBu"].with_extremes(bad="0.8")
    image = ax.imshow(values, cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.8)
    dress_matrix(ax, panel, numbers)
    for (row, column), value in np.ndenumerate(values) if len(numbers) <= MOST_WRITTEN_CELLS else ():
        if np.isfinite(value):
            ink = "white" if abs(value) > 0.6 else "black"
            text = f"{value:z.2f}".replace("-", "\N{MINUS SIGN}")
            ax.text(column, row, text, ha="center", va="center", color=ink, fontsize="small")
