"""Two yes/no responses, such as valence and arousal, as one point in a square."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from lfpt._util.messages import DataError
from lfpt.analysis.answers import Answers
from lfpt.data.parsing.subjects import find_subjects
from lfpt.plots.style import entitle, literal, one_axes, percent
from lfpt.plots.time_axis import time_names

BINS = 100
# The regions that are drawn, as their shares of the probability, and their colours.
REGIONS = {0.95: "#DEEBF7", 0.8: "#B3D3EA", 0.5: "#74B0D8"}


def mood_space(horizontal: Answers, vertical: Answers, time: Any, *, ax: Axes | None = None) -> Axes:
    """The density of a new subject's two probabilities at one time, from two binary fits.

    The shades hold 50%, 80% and 95% of it. Crosses are the means of the subjects who are in both fits.
    The fits are separate, so the density takes the two responses as independent, and the crosses need not be.

    Args:
        horizontal, vertical: The fits.
        time: One time.
        ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> other = lfpt.fit(lfpt.simulate.trial_study(subjects=40, seed=1).rows)
        >>> ax = lfpt.plots.mood_space(fit, other, 6)
    """
    fits = horizontal, vertical
    if any(fit.panel.is_ordinal for fit in fits):
        raise DataError("The mood space needs two fits of responses with two levels.")
    if len(number := horizontal.panel.clock.numbers(time, "time")) > 1:
        raise DataError("time must be one time.")
    density = np.outer(*(_density(fit.curve_draws("new_subject", times=time)[..., 1]) for fit in fits))
    falling = np.sort(density, axis=None)[::-1]
    heights = falling[np.searchsorted(falling.cumsum(), list(REGIONS))] * np.linspace(0.998, 1, len(REGIONS))

    ax, centres = one_axes(ax, (5.2, 5.2)), np.linspace(0, 1, BINS)
    ax.contourf(centres, centres, density.T, [*heights, 2.0], colors=list(REGIONS.values()))
    keys = [Patch(color=colour, label=percent(share)) for share, colour in reversed(REGIONS.items())]
    ax.legend(handles=keys, loc="upper left", ncols=3, fontsize="x-small", edgecolor="none", handlelength=1)
    for line in ax.axhline, ax.axvline:
        line(0.5, color="0.6", linewidth=0.8)
    x, y = (fit.curves("subjects", times=time)["mean"].to_numpy()[1::2] for fit in fits)
    match = find_subjects(vertical.panel.subjects, horizontal.panel.subjects)
    ax.scatter(x[match >= 0], y[match[match >= 0]], 16, "0.1", marker="x", linewidths=0.8, clip_on=False)
    names = [literal(f"P({fit.panel.columns['response']} is {fit.panel.levels[1]})", 30) for fit in fits]
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel=names[0], ylabel=names[1], aspect="equal")
    title = f"{horizontal.panel.columns['time']} {time_names(horizontal.panel, number)[0]}"
    entitle(
        ax,
        f"{title}: a new subject (shades), those seen (crosses)",
        horizontal.converged and vertical.converged,
    )
    return ax


def _density(draws: Any) -> np.ndarray:
    """Shares of the draws over the unit interval, smoothed by Scott's rule and reflected at its ends."""
    values = np.ravel(draws)
    counts = np.histogram(values, BINS, (0, 1))[0] / len(values)
    return gaussian_filter(counts, max(1.0, BINS * values.std() * len(values) ** -0.2), mode="reflect")
