"""Each level's probability over time."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lfpt._util.messages import DataError
from lfpt.analysis.answers import Answers
from lfpt.analysis.curves import Kind
from lfpt.analysis.incidence import observed_shares
from lfpt.analysis.intervals import ESTIMATES, Band
from lfpt.data.panel import Panel
from lfpt.plots.style import (
    DASHES,
    FIGURE_SIZE,
    band_name,
    draw_band,
    entitle,
    group_values,
    level_colours,
    literal,
    many_axes,
    one_axes,
    place_of,
    setting_name,
    side_legend,
)
from lfpt.plots.time_axis import dress_time, plain_positions, positions, shade_events
from lfpt.posterior.requests import wanted_subjects, wanted_times

TITLES = {"population": "Population", "typical": "Typical subject", "new_subject": "A new subject"}
# Past this many points, the observed shares of an ordinal response hide its curves.
MOST_ORDINAL_DOTS = 120
# Past this many, subjects' lines behind a band are those of an even sample of subjects.
MOST_SUBJECT_LINES = 100
MOST_ABREAST = 4


class Drawing(NamedTuple):
    """Curves by subject, time, level, and mean or bound; subjects' means to go behind them; and a title."""

    panel: Panel
    with_shares: bool
    x: np.ndarray
    values: np.ndarray
    behind: np.ndarray | None
    title: str

    @classmethod
    def of(
        cls, fit: Answers, kind: Kind, times: Any, subject_lines: bool = False, **options: Any
    ) -> "Drawing":
        panel, table = fit.panel, fit.curves(kind, times=times, **options)
        x = positions(panel, wanted_times(panel, times).values)

        def as_array(frame: pd.DataFrame) -> np.ndarray:
            return frame[ESTIMATES].to_numpy().reshape(-1, len(x), len(panel.levels), 3)

        values, behind = as_array(table), None
        title = TITLES.get(kind) or f"Subject {table['subject'].iloc[0]}"
        setting = f" at {setting_name(options['at'])}" if options.get("at") else ""
        title += f"{setting}: mean and {band_name(options['prob'], options.get('band'))}"
        if len(values) > 1:
            title = f"{len(values):,} subjects{setting}: each one's mean"
        elif subject_lines:
            some = panel.subjects[:: -(-len(panel.subjects) // MOST_SUBJECT_LINES)]
            lines = fit._sketch.curves("subjects", times=times, subjects=some, at=options.get("at"))
            behind = as_array(lines)[..., 0]
            title += f"; thin lines are {len(some)} subjects"
        # The observed shares are of all subjects, so they do not go with a setting.
        return cls(panel, kind == "population" and not setting, x, values, behind, title)

    def draw(self, ax: Axes, levels: list[int]) -> str:
        """Draw these levels, and return the title that says what is there."""
        panel, alone, colours = self.panel, len(levels) == 1, level_colours(len(self.panel.levels))
        dotted = self.with_shares and (alone or len(panel.grid) * len(levels) <= MOST_ORDINAL_DOTS)
        if self.behind is not None:
            self._draw_lines(ax, self.behind[..., levels[0]], "0.4", 0.7)
        keys = {}
        for level, dashes in zip(levels, itertools.cycle(DASHES)):
            keys[level] = Line2D([], [], color=colours[level], linewidth=2)
            if len(self.values) == 1:
                alpha = 0.22 if alone else 0.1
                keys[level] = draw_band(ax, self.x, self.values[0, :, level], colours[level], alpha, dashes)
            else:
                self._draw_lines(ax, self.values[:, :, level, 0], colours[level], 1.0)
            if dotted:
                self._draw_shares(ax, level, "0.25" if alone else colours[level])
        response = panel.columns["response"]
        dress_time(
            ax, panel, f"Probability that {response} is {panel.levels[levels[0]]}" if alone else "Probability"
        )
        if not alone:
            side_legend(ax, [(panel.levels[level], key) for level, key in keys.items()][::-1], response)
        dots = "Aalen-Johansen" if panel.absorbing else "observed"
        return self.title + f"; dots are {dots} shares" * dotted

    def _draw_lines(self, ax: Axes, means: np.ndarray, colour: str, strength: float) -> None:
        alpha = strength * np.clip(4 / np.sqrt(len(means)), 0.1, 0.9)
        marker = "o" if len(self.x) == 1 else ""
        ax.plot(self.x, means.T, color=colour, linewidth=0.8 * strength, alpha=alpha, marker=marker)

    def _draw_shares(self, ax: Axes, level: int, colour: str) -> None:
        """The data's own share at a level, at each grid point. A dot's area follows the responses there."""
        panel = self.panel
        answers, times = np.bincount(panel.point, minlength=len(panel.grid)), positions(panel, panel.grid)
        seen = (answers > 0) & (times >= self.x.min()) & (times <= self.x.max())
        area = 2 + 18 * answers[seen] / answers.max()
        if panel.absorbing:  # The absorbed have no more rows, so plain shares would be of the rest.
            share = observed_shares(panel)[seen, level]
        else:
            share = np.bincount(panel.point, panel.level == level, len(panel.grid))[seen] / answers[seen]
        ax.scatter(times[seen], share, area, color=colour, alpha=0.6, linewidths=0, clip_on=False, zorder=3)


def curves(
    fit: Answers,
    kind: Kind = "population",
    *,
    level: Any = None,
    times: Any = None,
    subjects: Any = None,
    at: Mapping[str, Any] | None = None,
    subject_lines: bool = False,
    prob: float = 0.95,
    band: Band = "pointwise",
    events: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A line and a band for each level of `Fit.curves`, or a thin line for each of many subjects.

    Args:
        fit: A `Fit`.
        kind, times, subjects, at, prob, band: As for `Fit.curves`.
        level: One level to draw. By default, all of an ordinal response's, or the second of two.
        subject_lines: Whether to draw each subject's mean behind the band.
        events: Times to shade: a mapping from a name to a time or to (start, end), or a frame with
            the column `event` and the fit's time column.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.curves(fit, "new_subject", subject_lines=True)
    """
    levels = _levels(fit.panel, level)
    if subject_lines and len(levels) > 1:
        raise DataError("Subjects' lines of several levels cannot be told apart. Give level=, or use panels.")
    drawing = Drawing.of(fit, kind, times, subject_lines, subjects=subjects, at=at, prob=prob, band=band)
    ax = one_axes(ax)
    entitle(ax, drawing.draw(ax, levels), fit.converged)
    shade_events(ax, fit.panel, events)
    return ax


def subject(
    fit: Answers,
    subject: Any,
    *,
    level: Any = None,
    times: Any = None,
    prob: float = 0.95,
    events: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One subject's curves, with their responses: at 0 and 1, or for several levels along the top.

    Args:
        subject: Their label.
        fit, level, times, prob, events, ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.subject(fit, 3)
    """
    panel, places = fit.panel, wanted_subjects(fit.panel, "subjects", subject)
    if places is None or len(places) > 1:
        raise DataError(f"Name one subject; got {subject!r}.")
    levels, drawing = _levels(panel, level), Drawing.of(fit, "subjects", times, subjects=subject, prob=prob)
    ax, own = one_axes(ax), panel.subject == places[0]
    entitle(ax, f"{drawing.draw(ax, levels)}; dots are responses", fit.converged)
    given, alone = panel.level[own], len(levels) == 1
    heights = 1.0 * (given == levels[0]) if alone else 1.04 + 0.1 * given / len(levels)
    colours = "0.15" if alone else np.array(level_colours(len(levels)))[given]
    ax.scatter(positions(panel, panel.time[own]), heights, 22, colours, linewidths=0, clip_on=False, zorder=3)
    ax.set(ylim=(-0.03, 1.03) if alone else (0, 1.15), yticks=np.linspace(0, 1, 6))
    ax.spines["left"].set_bounds(0, 1)
    shade_events(ax, panel, events)
    return ax


def panels(
    fit: Answers,
    kind: Kind = "population",
    *,
    times: Any = None,
    subjects: Any = None,
    at: Mapping[str, Any] | None = None,
    subject_lines: bool = False,
    prob: float = 0.95,
    band: Band = "pointwise",
    events: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """Like `curves`, with axes of its own for each level, lowest first.

    Args:
        fit, kind, times, subjects, at, subject_lines, prob, band, events: As for `curves`.
        ax: An array of axes, one for each level. By default, those of a new figure.

    Returns:
        An array of the axes.

    Examples:
        >>> low, high = lfpt.plots.panels(fit)
    """
    panel, count = fit.panel, len(fit.panel.levels)
    drawing = Drawing.of(fit, kind, times, subject_lines, subjects=subjects, at=at, prob=prob, band=band)
    axes = many_axes(ax, count, 2 if count in (2, 4) else 3, sharex=True, sharey=True)
    for level, each in enumerate(axes):
        title = drawing.draw(each, [level])
        each.set_ylabel("Probability")
        shade_events(each, panel, events, named=level == 0)
        entitle(each, f"{panel.columns['response']}: {panel.levels[level]}", fit.converged or level > 0)
    if ax is None:
        axes[0].figure.suptitle(literal(title), x=0.01, ha="left", fontsize="medium", wrap=True)
        for each in axes:
            each.set_ylabel(each.get_ylabel() if each.get_subplotspec().is_first_col() else "")
            each.set_xlabel(each.get_xlabel() if each.xaxis.get_tick_params().get("labelbottom") else "")
    return axes


def stacked(
    fit: Answers,
    kind: Kind = "population",
    *,
    times: Any = None,
    subjects: Any = None,
    at: Mapping[str, Any] | None = None,
    events: Any = None,
    ax: Any = None,
    by: Any = None,
) -> Any:
    """The levels' mean probabilities piled up, lowest at the bottom. Of the kind "subjects", name one.

    Args:
        fit, kind, times, subjects, at, events: As for `curves`.
        ax: The axes to draw on, or with `by` an array of them. By default, those of a new figure.
        by: A covariate, with axes for each of the values that `groups` takes.

    Returns:
        The axes, or with `by` an array of them.

    Examples:
        >>> ax = lfpt.plots.stacked(fit, at={"arm": "new"})
        >>> new, usual = lfpt.plots.stacked(fit, by="arm")
    """
    panel, settings = fit.panel, [at]
    if by is not None:
        values = group_values(fit._posterior, "by", by)
        if not isinstance(at := at or {}, Mapping) or by in at:
            raise DataError(f"With by=, at= must give values to other covariates than {by!r}; got {at!r}.")
        settings = [{by: value, **at} for value in values]
    drawings = [Drawing.of(fit, kind, times, subjects=subjects, at=each, prob=0.95) for each in settings]
    if len(drawings[0].values) > 1:
        raise DataError("A stacked view shows one subject. Name one with subjects=.")
    columns, rows = min(len(settings), MOST_ABREAST), -(-len(settings) // MOST_ABREAST)
    size = FIGURE_SIZE if by is None else (1.8 + 3.6 * min(columns, 2.5), 0.6 + 3.4 * rows)
    axes = many_axes(ax, len(settings), columns, size, sharey=True)
    means = [each.values[0, ..., 0] for each in drawings]
    draw_stacks(axes, panel, wanted_times(panel, times).values, means, events, columns)
    for each, drawing, setting in zip(axes, drawings, settings, strict=True):
        whole = f"{drawing.title.rpartition(':')[0]}: mean probability of each level"
        entitle(each, whole if by is None else setting_name(setting), fit.converged)
    return axes[0] if by is None else axes


def draw_stacks(
    axes: np.ndarray, panel: Panel, numbers: np.ndarray, means: list[np.ndarray], events: Any, columns: int
) -> None:
    """Pile up each array of shares, by time and level, on its axes. They are in so many columns."""
    x, colours = plain_positions(panel, numbers), level_colours(len(panel.levels))
    x = x if len(x) > 1 else x + np.array([-0.5, 0.5])
    for place, (ax, shares) in enumerate(zip(axes, means, strict=True)):
        heights = np.broadcast_to(shares.T, (len(colours), len(x)))
        areas = ax.stackplot(x, heights, colors=colours, edgecolor="white", linewidth=0.8)
        dress_time(ax, panel, "Probability" * (place % columns == 0))
        ax.set_xlim(x[0], x[-1])
        shade_events(ax, panel, events, in_front=True)
    side_legend(
        axes[columns - 1], list(zip(panel.levels, areas, strict=True))[::-1], panel.columns["response"]
    )


def _levels(panel: Panel, level: Any) -> list[int]:
    if level is not None:
        return [place_of("level", level, panel.levels)]
    return panel.shown
