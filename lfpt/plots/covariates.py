"""What covariates do."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator

from lfpt._util.messages import DataError
from lfpt.analysis.answers import Answers
from lfpt.analysis.dropout import Assumption, Dropout
from lfpt.analysis.intervals import ESTIMATES, Band
from lfpt.analysis.measures import MEASURES, Measure
from lfpt.data.design import Design
from lfpt.data.panel import Panel
from lfpt.plots.style import (
    DASHES,
    band_name,
    draw_band,
    draw_intervals,
    entitle,
    group_values,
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
from lfpt.plots.time_axis import dress_time, length_unit, positions, shade_events
from lfpt.posterior.draws import Posterior
from lfpt.posterior.requests import wanted_times

MEASURE_NAMES = {
    "difference": "Risk difference",
    "ratio": "Risk ratio",
    "odds_ratio": "Odds ratio",
    "win_probability": "Win probability",
    "common_odds_ratio": "Common odds ratio",
    "time_in": "Difference in time",
}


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
    levels: Any = None,
    dropout: Assumption | Dropout = "at_random",
) -> Axes:
    """`Fit.contrast` over time, against the line of no effect. That of "time_in" is one point on an interval.

    Args:
        a, b, measure, cumulative, levels, dropout: As for `Fit.contrast`.
        fit, level, times, prob, band, events, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.contrast(fit, {"arm": "new"}, {"arm": "usual"}, band="simultaneous")
    """
    panel, options = fit.panel, {"levels": levels, "dropout": dropout}
    table = fit.contrast(
        a, b, measure=measure, cumulative=cumulative, times=times, prob=prob, band=band, **options
    )
    table = at_level(panel, table, level, cumulative, panel.shown)
    title = f"{setting_name(a)} against {setting_name(b)}: mean and {band_name(prob, band)}"
    title += "" if dropout == "at_random" else f"; {_assumed(dropout)}"
    if "time" in table:
        draw_contrast(ax := one_axes(ax), panel, table, measure, cumulative)
        shade_events(ax, panel, events)
    elif events is not None:
        raise DataError(f'events= goes with a measure over time, and "{measure}" is one number.')
    else:
        draw_intervals(
            ax := one_axes(ax, (7.0, 1.8)), [""], table[ESTIMATES].to_numpy()[None], level_colours(1)
        )
        ax.axvline(0, color="0.3", linewidth=0.8)
        name = literal(measure_name(panel, table, measure, False, levels), 60)
        ax.set(xlabel=f"{name} ({length_unit(panel)})", yticks=[])
    entitle(ax, title, fit.converged)
    return ax


def at_level(
    panel: Panel, table: pd.DataFrame, level: Any, cumulative: bool, usual: list[int]
) -> pd.DataFrame:
    """A contrast's rows of one level, or else of the usual ones. A measure of the whole scale has none."""
    if "level" not in table:
        if level is not None:
            raise DataError(
                "level= goes with a measure of each level: a difference, a ratio or an odds ratio."
            )
        return table
    shown = usual if level is None else [cumulative + place_of("level", level, panel.levels[cumulative:])]
    return table[table["level"].isin([panel.levels[place] for place in shown])]


def measure_name(
    panel: Panel, table: pd.DataFrame, measure: str, cumulative: bool, levels: Any = None
) -> str:
    """What a table of contrasts holds, in words."""
    name, response = MEASURE_NAMES[measure], panel.columns["response"]
    if levels is not None:
        return f"{name} at {response} {' or '.join(map(str, np.ravel(np.array(levels, object))))}"
    if "level" in table and table["level"].nunique() == 1:
        return f"{name} for {response} {_level_name(panel, table['level'].iloc[0], cumulative)}"
    return name


def draw_contrast(ax: Axes, panel: Panel, table: pd.DataFrame, measure: str, cumulative: bool) -> None:
    """Draw the levels that a table of contrasts holds, or its one curve."""
    x, scale = positions(panel, wanted_times(panel, table["time"]).values), MEASURES[measure]
    colours, lines = dict(zip(panel.levels, level_colours(len(panel.levels)), strict=True)), {}
    if scale.by_level:
        levels = table["level"].unique()
        alpha = 0.22 if len(levels) == 1 else 0.1
        for level, dashes in zip(levels, itertools.cycle(DASHES)):
            values = table.loc[table["level"] == level, ESTIMATES].to_numpy()
            lines[_level_name(panel, level, cumulative)] = draw_band(
                ax, x, values, colours[level], alpha, dashes
            )
    else:
        draw_band(ax, x, table[ESTIMATES].to_numpy(), level_colours(1)[0])
    ax.axhline(scale.null, color="0.3", linewidth=0.8)
    dress_time(ax, panel, measure_name(panel, table, measure, cumulative), is_probability=False)
    if scale.is_ratio:
        ax.set_yscale("log")
        decades = np.diff(np.log10(ax.get_ylim()))[0]
        steps = (1, 1.2, 1.5, 2, 3, 4, 5, 6, 8) if decades < 1 else (1, 2, 5) if decades < 3 else (1,)
        ax.yaxis.set(major_locator=LogLocator(subs=steps), major_formatter=FormatStrFormatter("%g"))
        ax.yaxis.set_minor_formatter("")
    if len(lines) > 1:
        side_legend(ax, list(lines.items())[::-1], panel.columns["response"])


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
        group_values(fit._posterior, "covariate", covariate)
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


def effects(fit: Answers, *, prob: float = 0.95, ax: Axes | None = None, part: Any = None) -> Axes:
    """Each covariate's effect on the logit, for one of its units. A varying one is averaged over time.

    The terms of rows with no lag, such as "no lag(stress)", are left out.

    Args:
        fit, prob, ax: As for `curves`.
        part: With absorbing levels, one of that column of `Fit.effects`. The first by default.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.effects(fit)
    """
    table = without_nuisance(fit.panel.design, of_part(fit.effects(prob=prob), part))
    names = table["covariate"].unique()
    stages = table[ESTIMATES].to_numpy().reshape(-1, len(names), 3)
    ax = one_axes(ax, (7.0, 1.5 + 0.22 * len(names) * (1 + len(stages))))
    keys = draw_intervals(
        ax, names, stages, stage_colours(fit._posterior) if len(stages) > 1 else level_colours(1)
    )
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel(literal(f"Effect on the logit of {logit_words(fit._posterior, table)}"))
    if len(stages) > 1:
        side_legend(ax, list(zip(fit.panel._living.levels, keys, strict=False)), "stage")
    entitle(ax, f"Effects: mean and {percent(prob)} interval", fit.converged)
    return ax


def of_part(table: pd.DataFrame, part: Any) -> pd.DataFrame:
    """The effects on the living's levels, or on one hazard."""
    if "part" not in table:
        if part is not None:
            raise DataError("part= goes with a fit that has absorbing levels.")
        return table
    parts = table["part"].unique().tolist()
    return table[table["part"] == parts[0 if part is None else place_of("part", part, parts)]]


def without_nuisance(design: Design | None, table: pd.DataFrame) -> pd.DataFrame:
    """A table of effects, less those that are there only to keep the rows with no lag."""
    names = [each.name for each in design.columns.fitted.further] if design else []
    return table[~table["covariate"].isin(names)]


def logit_words(posterior: Posterior, table: pd.DataFrame) -> str:
    """What a positive effect makes more likely, for a table of one part."""
    if "part" in table and (part := table["part"].iloc[0]) != "level":
        return f"reaching {posterior.panel.columns['response']} {part.removeprefix('hazard of ')}"
    return posterior.family.positive_logit(posterior.panel._living)


def _level_name(panel: Panel, level: Any, cumulative: bool) -> Any:
    return f"{level} or above" if cumulative and level != panel.levels[-1] else level


def _assumed(dropout: Assumption | Dropout) -> str:
    if isinstance(dropout, str):
        return f"dropouts {dropout.replace('_', ' ')}"
    return f"dropouts at {dropout.level}" if dropout.shift is None else f"dropouts shifted by {dropout.shift}"
