"""What covariates do."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator

from lfpt.analysis.answers import Answers
from lfpt.analysis.contrasts import Measure, require_design
from lfpt.analysis.intervals import ESTIMATES, Band
from lfpt.data.design import Design
from lfpt.data.panel import Panel
from lfpt.plots.style import (
    DASHES,
    band_name,
    draw_band,
    entitle,
    level_colours,
    literal,
    one_axes,
    percent,
    place_of,
    setting_name,
    short,
    side_legend,
    stage_colours,
)
from lfpt.plots.time_axis import dress_time, positions, shade_events
from lfpt.posterior.requests import wanted_times

MEASURE_NAMES = {"difference": "Risk difference", "ratio": "Risk ratio", "odds_ratio": "Odds ratio"}


def contrast(
    fit: Answers,
    a: Mapping[str, Any],
    b: Mapping[str, Any],
    *,
    measure: Measure = "difference",
    level: Any = None,
    cumulative: bool = False,
    times: Any = None,
    prob: float = 0.95,
    band: Band = "pointwise",
    events: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """`Fit.contrast` over time, against the line of no effect.

    Args:
        a, b, measure, cumulative: As for `Fit.contrast`.
        fit, level, times, prob, band, events, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.contrast(fit, {"arm": "new"}, {"arm": "usual"}, band="simultaneous")
    """
    panel = fit.panel
    table = fit.contrast(a, b, measure=measure, cumulative=cumulative, times=times, prob=prob, band=band)
    shown = (
        panel.shown if level is None else [cumulative + place_of("level", level, panel.levels[cumulative:])]
    )
    table = table[table["level"].isin([panel.levels[place] for place in shown])]
    ax = one_axes(ax)
    draw_contrast(ax, panel, table, measure, cumulative)
    entitle(
        ax, f"{setting_name(a)} against {setting_name(b)}: mean and {band_name(prob, band)}", fit.converged
    )
    shade_events(ax, panel, events)
    return ax


def draw_contrast(ax: Axes, panel: Panel, table: pd.DataFrame, measure: str, cumulative: bool) -> None:
    """Draw the levels that a table of contrasts holds."""
    x = positions(panel, wanted_times(panel, table["time"]).values)
    colours = dict(zip(panel.levels, level_colours(len(panel.levels)), strict=True))
    levels = table["level"].unique()
    alpha, lines = 0.22 if len(levels) == 1 else 0.1, {}
    for level, dashes in zip(levels, itertools.cycle(DASHES)):
        name = f"{level} or above" if cumulative and level != panel.levels[-1] else level
        values = table.loc[table["level"] == level, ESTIMATES].to_numpy()
        lines[name] = draw_band(ax, x, values, colours[level], alpha, dashes)
    ax.axhline(0 if measure == "difference" else 1, color="0.3", linewidth=0.8)
    response = panel.columns["response"]
    which = f" for {response} {next(iter(lines))}" if len(lines) == 1 else ""
    dress_time(ax, panel, MEASURE_NAMES[measure] + which, is_probability=False)
    if measure != "difference":
        ax.set_yscale("log")
        decades = np.diff(np.log10(ax.get_ylim()))[0]
        steps = (1, 1.2, 1.5, 2, 3, 4, 5, 6, 8) if decades < 1 else (1, 2, 5) if decades < 3 else (1,)
        ax.yaxis.set(major_locator=LogLocator(subs=steps), major_formatter=FormatStrFormatter("%g"))
        ax.yaxis.set_minor_formatter("")
    if len(lines) > 1:
        side_legend(ax, list(lines.items())[::-1], response)


def groups(
    fit: Answers,
    covariate: str,
    values: Any = None,
    *,
    level: Any = None,
    times: Any = None,
    prob: float = 0.95,
    band: Band = "pointwise",
    events: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The population's curve of one level at several values of a covariate.

    Args:
        covariate: Its name.
        values: By default, all of them if they are few, and else the quartiles.
        level: The highest by default.
        fit, times, prob, band, events, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.groups(fit, "arm")
    """
    panel = fit.panel
    level = panel.levels[-1 if level is None else place_of("level", level, panel.levels)]
    values = (
        _usual_values(require_design(fit._posterior), covariate)
        if values is None
        else list(np.ravel(np.array(values, object)))
    )
    ax, x, lines = one_axes(ax), positions(panel, wanted_times(panel, times).values), {}
    for value, colour, dashes in zip(values, level_colours(len(values)), itertools.cycle(DASHES)):
        table = fit.curves(times=times, at={covariate: value}, prob=prob, band=band)
        estimates = table.loc[table["level"] == level, ESTIMATES].to_numpy()
        lines[short(value)] = draw_band(ax, x, estimates, colour, 0.14, dashes)
    dress_time(ax, panel, f"Probability that {panel.columns['response']} is {level}")
    side_legend(ax, lines, covariate)
    entitle(ax, f"Population by {covariate}: mean and {band_name(prob, band)}", fit.converged)
    shade_events(ax, panel, events)
    return ax


def effects(fit: Answers, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each covariate's effect on the logit, for one of its units. A varying one is averaged over time.

    Args:
        fit, prob, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.effects(fit)
    """
    table = fit.effects(prob=prob)
    names = table["covariate"].unique()
    stages = table[ESTIMATES].to_numpy().reshape(-1, len(names), 3)
    ax, keys = one_axes(ax, (7.0, 1.5 + 0.22 * len(names) * (1 + len(stages)))), []
    for place, (values, colour) in enumerate(zip(stages, stage_colours(fit._posterior), strict=True)):
        y = np.arange(len(names)) + 0.7 * ((place + 0.5) / len(stages) - 0.5)
        ax.hlines(y, values[:, 1], values[:, 2], color=colour, linewidth=2)
        keys += ax.plot(values[:, 0], y, "osD^vP"[place % 6], color=colour)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_yticks(range(len(names)), [literal(name, 32) for name in names])
    logit = fit._posterior.family.positive_logit(fit.panel)
    ax.set(xlabel=literal(f"Effect on the logit of {logit}"), ylim=(len(names) - 0.5, -0.5))
    if len(stages) > 1:
        side_legend(ax, list(zip(fit.panel.levels, keys, strict=False)), "stage")
    entitle(ax, f"Effects: mean and {percent(prob)} interval", fit.converged)
    return ax


def _usual_values(design: Design, covariate: str) -> list[Any]:
    name = design.settable[place_of("covariate", covariate, design.settable)]
    return design.levels(name) if design.is_discrete(name) else design.quantiles(name, [0.25, 0.5, 0.75])
