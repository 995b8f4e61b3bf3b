"""Whether to believe a fit: predictive checks, and what the priors did."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lfpt._util.messages import one_of
from lfpt.analysis import checks
from lfpt.analysis.answers import Answers
from lfpt.analysis.intervals import ESTIMATES, tail_quantiles
from lfpt.data.panel import Panel
from lfpt.models.distributions import Prior
from lfpt.plots.style import (
    DASHES,
    PALETTE,
    draw_band,
    entitle,
    literal,
    many_axes,
    one_axes,
    percent,
    place_of,
    stage_colours,
)
from lfpt.plots.time_axis import dress_time, lag_label, positions

SOURCE_NAMES = {"new_subjects": "new subjects", "posterior": "the same subjects", "prior": "the prior"}
CHECK_TITLES = {"trend": "Trend", "spread": "Differences between subjects", "agreement": "Persistence"}
# Variances span orders of magnitude.
ON_LOG_SCALE = ("sigma2", "noise", "spline_variance")
BINS = 30


class Refits(Protocol):
    """What `lfpt.sensitivity` gives."""

    @property
    def fits(self) -> Mapping[str, Answers]: ...


def predictive_check(
    fit: Answers,
    statistic: checks.Statistic = "trend",
    *,
    source: checks.Source = "new_subjects",
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A feature of the data, beside its range in 500 studies that the model makes up.

    Args:
        fit, prob, ax: As for `curves`.
        statistic: "trend" (the mean response by time), "spread" (percentiles of the subjects' means)
            or "agreement" (how often two of a subject's responses are the same, by lag).
        source: "new_subjects" draws new people from the fitted population, which is the sterner check.
            "posterior" keeps each subject's fitted curve, and "prior" uses no responses at all.

    Returns:
        The axes.

    Examples:
        >>> ax = lfpt.plots.predictive_check(fit, "agreement")
    """
    tail_quantiles(prob)
    one_of("statistic", statistic, checks.STATISTICS)
    replicates = checks.SOURCES[one_of("source", source, checks.SOURCES)](fit._posterior)
    ax = one_axes(ax)
    draw_check(ax, fit.panel, statistic, checks.check(fit.panel, statistic, replicates, prob))
    title = f"{CHECK_TITLES[statistic]}: the data, and {percent(prob)} of studies of {SOURCE_NAMES[source]}"
    entitle(ax, title, fit.converged or source == "prior")
    return ax


def draw_check(ax: Axes, panel: Panel, statistic: str, check: checks.Check) -> None:
    """Draw the model's band, and the data as dots, or as crosses where they are outside it."""
    x = positions(panel, check.at) if statistic == "trend" else check.at
    line = draw_band(ax, x, check.expected, PALETTE[0])
    dots = ax.scatter(x[check.inside], check.observed[check.inside], 12, "0.15", linewidths=0, zorder=3)
    crosses = ax.scatter(
        x[~check.inside], check.observed[~check.inside], 28, PALETTE[4], marker="x", zorder=3
    )
    is_share = len(panel.shown) == 1
    mean = f"Share that is {panel.levels[1]}" if is_share else "Mean level"
    if not is_share and statistic != "agreement":
        ax.set_yticks(range(len(panel.levels)), [literal(level, 14) for level in panel.levels])
    if statistic == "trend":
        dress_time(ax, panel, mean, is_probability=False)
    elif statistic == "spread":
        ax.set(xlabel="Percentile among subjects", ylabel=literal(mean, 30))
    else:
        ax.set(xlabel=lag_label(panel), ylabel="Share of pairs that agree")
    handles = [line, dots, crosses][: 2 if check.inside.all() else 3]
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.12 * (high - low))
    labels = ["model", "data", "data outside"][: len(handles)]
    ax.legend(handles, labels, loc="upper right", ncols=3, frameon=False, fontsize="small", borderaxespad=0)


def prior_posterior(fit: Answers, *, ax: Any = None) -> np.ndarray:
    """Each hyperparameter's posterior over its prior, on axes of its own, with an outline for each stage.

    Args:
        fit: A `Fit`.
        ax: An array of axes, one for each hyperparameter. By default, those of a new figure.

    Returns:
        An array of the axes.

    Examples:
        >>> axes = lfpt.plots.prior_posterior(fit)
    """
    posterior = fit._posterior.living
    shown = _drawn(posterior.hyperparameters, ax, 0)
    axes, colours = many_axes(ax, len(shown), 3), stage_colours(posterior)
    for each, name in zip(axes, shown, strict=True):
        _draw_densities(each, name, posterior.priors[name], posterior.by_process(name), colours)
    names = [f"stage {level}" for level in posterior.process_labels.get("stage", ())] or ["posterior"]
    _shared_legend(axes, ax is None, ["prior", *names], [Patch(color="0.85"), *_keys(colours)])
    if not fit.converged:
        entitle(axes[0], "", False)
    return axes


def sensitivity(result: Refits, *, level: Any = None, prob: float = 0.95, ax: Any = None) -> np.ndarray:
    """What moves between priors: each hyperparameter, by separate stage, and the population's curve.

    Args:
        result: From `lfpt.sensitivity`.
        level: That of the curve. The highest by default.
        prob: The probability inside the intervals.
        ax: An array of axes, one for each hyperparameter and one more. By default, those of a new figure.

    Returns:
        An array of the axes.

    Examples:
        >>> axes = lfpt.plots.sensitivity(lfpt.sensitivity(fit, lfpt.Priors.elicit(error_range=0.1)))
    """
    fits = result.fits
    first = next(iter(fits.values()))
    panel, names = first.panel, _drawn(first._posterior.hyperparameters, ax, 1)
    level = panel.levels[-1 if level is None else place_of("level", level, panel.levels)]
    axes = many_axes(ax, len(names) + 1, 3)
    colours = list(itertools.islice(itertools.cycle(PALETTE[k] for k in (0, 4, 2, 5, 3, 1, 6)), len(fits)))
    for place, (fit, colour) in enumerate(zip(fits.values(), colours, strict=True)):
        for each, name in zip(axes, names, strict=False):
            draws = fit._posterior.living.by_process(name)
            y = np.arange(len(draws)) + 0.7 * ((place + 0.5) / len(fits) - 0.5)
            each.hlines(y, *np.quantile(draws, tail_quantiles(prob), axis=1), color=colour, linewidth=2)
            each.plot(draws.mean(axis=1), y, "o", color=colour)
            each.set(xlabel=name, ylim=(len(draws) - 0.5, -0.5), yticks=[])
        curve = fit.curves(prob=prob)
        values = curve.loc[curve["level"] == level, ESTIMATES].to_numpy()
        draw_band(axes[-1], positions(panel, panel.grid), values, colour, 0.12, DASHES[place % len(DASHES)])
    for each, (name, labels) in itertools.product(axes[:-1], first._posterior.process_labels.items()):
        each.set_yticks(range(len(labels)), [literal(label, 12) for label in labels])
        each.set_ylabel(name)
    dress_time(axes[-1], panel, f"P({level})")
    _shared_legend(axes, ax is None, list(fits), _keys(colours))
    if not all(fit.converged for fit in fits.values()):
        entitle(axes[0], "", False)
    return axes


def _drawn(names: tuple[str, ...], ax: Any, spare: int) -> Sequence[str]:
    """All the hyperparameters or, given axes for those alone, the ones that the paper's model has too."""
    common = [name for name in names if name not in ("share", "loading")]
    return common if ax is not None and np.size(ax) == len(common) + spare else names


def _draw_densities(ax: Axes, name: str, prior: Prior, draws: np.ndarray, colours: Sequence[str]) -> None:
    """Histograms of the draws, over the prior's density on the same scale."""
    frozen, logged = prior.scipy(), name in ON_LOG_SCALE or prior.name == "LogUniform"
    forward, back = (np.log, np.exp) if logged else (np.asarray, np.asarray)
    low, high = np.quantile(forward(draws), [0.001, 0.999])
    margin = (high - low) or 1.0
    # Show the prior's bulk too, as far as leaves the posterior a fifth of the axis.
    with np.errstate(divide="ignore"):
        bulk = np.clip(forward(frozen.ppf([0.001, 0.999])), low - 2 * margin, high + 2 * margin)
    x = np.linspace(min(low, bulk[0]), max(high, bulk[1]), 300)
    ax.fill_between(back(x), frozen.pdf(back(x)) * (back(x) if logged else 1), color="0.85", linewidth=0)
    highest = 0.0  # A prior's density may have a pole.
    for stage, colour, dashes in zip(forward(draws), colours, itertools.cycle(DASHES)):
        counts, edges = np.histogram(stage, BINS, tuple(np.quantile(stage, [0.001, 0.999])))
        density = counts / len(stage) / np.diff(edges)
        highest = max(highest, density.max())
        ax.stairs(density, back(edges), color=colour, linewidth=1.5, linestyle=dashes)
    ax.set(xlabel=name, xscale="log" if logged else "linear", yticks=[], ylim=(0, 1.3 * highest))
    ax.xaxis.set_minor_formatter("")
    ax.spines["left"].set_visible(False)


def _keys(colours: Sequence[str]) -> list[Line2D]:
    return [
        Line2D([], [], color=c, linewidth=2, linestyle=d) for c, d in zip(colours, itertools.cycle(DASHES))
    ]


def _shared_legend(
    axes: np.ndarray, owns_figure: bool, labels: Sequence[Any], handles: Sequence[Any]
) -> None:
    """One legend: above a figure of our own, or else inside the first of the user's axes."""
    texts = [literal(label, 30) for label in labels]
    if owns_figure:
        axes[0].figure.legend(handles, texts, loc="outside upper left", ncols=4, frameon=False)
    else:
        axes[0].legend(handles, texts, frameon=False, fontsize="small")
