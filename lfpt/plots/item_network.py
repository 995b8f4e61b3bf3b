"""The effects of a joint fit's items on each other, from one prompt to the next."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Complex
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Polygon

from lfpt._util.messages import one_of
from lfpt.analysis.joint_answers import JointAnswers, require_joint
from lfpt.plots.style import PALETTE, entitle, literal, one_axes, percent

Edges = Literal["clear", "all"]
# Places are complex numbers, and the items lie on the unit circle.
Points = Complex[np.ndarray, " point"]

SIGNS: dict[bool, dict[str, Any]] = {
    True: {"color": PALETTE[0], "linestyle": "-"},
    False: {"color": PALETTE[4], "linestyle": (0, (2.5, 1.2))},
}
# In points: the lines of no effect and of the largest.
THINNEST, THICKEST = 0.5, 4.5
UNCLEAR_ALPHA = 0.25
# How far the middle of an arrow is pulled aside, as a share of its length, so that its opposite has room.
BEND = 0.13
# The names of more items than this point away from the centre.
MOST_LEVEL_NAMES = 10
NAME_WIDTH, LETTER_INCHES = 16, 0.085


def network(
    joint: JointAnswers, *, prob: float = 0.95, edges: Edges = "clear", ax: Axes | None = None
) -> Axes:
    """`JointFit.network` as arrows, from an item at one prompt to an item at the next.

    A positive effect is solid and blue, a negative one dashed and orange, and a larger one wider. A loop is
    an item's effect on itself.

    Args:
        joint: A `JointFit` whose covariates have lags of the items.
        prob: The probability inside the intervals.
        edges: "clear" draws those whose interval leaves out zero. "all" adds the others, faintly.
        ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> diary, truth = lfpt.simulate.stress_study(subjects=10, days=2)
        >>> joint = lfpt.fit_joint(diary, ["worry", "tired"], covariates="lag(worry) + lag(tired)")
        >>> ax = lfpt.plots.network(joint, edges="all")
    """
    require_joint(joint)
    shows_all, table = one_of("edges", edges, Edges) == "all", joint.network(prob=prob)
    table = table.assign(is_clear=(table["lower"] > 0) | (table["upper"] < 0), size=table["mean"].abs())
    shown = table[table["is_clear"] | shows_all].sort_values(["is_clear", "size"])
    names, largest = joint.responses, shown["size"].max()
    ax, radius = one_axes(ax, network_size(len(names))), min(0.11, 1.1 / len(names))
    first = -1 if len(names) == 2 else 1j
    places = dict(zip(names, first * np.exp(-2j * np.pi * np.arange(len(names)) / len(names)), strict=True))
    for source, target, mean, is_clear in shown[["source", "target", "mean", "is_clear"]].to_numpy():
        start, end = places[source], places[target]
        points = _loop(start, radius) if source == target else _arc(start, end, radius)
        style = SIGNS[bool(mean > 0)] | {"alpha": 0.9 if is_clear else UNCLEAR_ALPHA}
        _draw_arrow(ax, points, abs(mean) / largest, radius, style).set_gid(f"{source} -> {target}")
    _draw_items(ax, places, radius)
    if len(shown):
        _draw_key(ax, largest)
    which = "faint if their {} interval holds zero" if shows_all else "whose {} interval leaves out zero"
    title = f"Effects on the next prompt\n{len(shown)} of {len(table)}, {which.format(percent(prob))}"
    entitle(ax, title, joint.converged)
    return ax


def network_size(n_items: int) -> tuple[float, float]:
    """That of a figure with room for so many, in inches."""
    side = float(np.clip(4.6 + 0.25 * n_items, 5.5, 9.0))
    return side, side * (0.55 if n_items == 2 else 1) + 0.6


def _arc(start: complex, end: complex, radius: float) -> Points:
    """From the rim of one item to that of another."""
    share, middle = np.linspace(0, 1, 400), (start + end) / 2 + 1j * BEND * (end - start)
    points = (1 - share) ** 2 * start + 2 * share * (1 - share) * middle + share**2 * end
    return points[(np.abs(points - start) > radius) & (np.abs(points - end) > 1.1 * radius)]


def _loop(place: complex, radius: float) -> Points:
    """Outside the circle of the items."""
    points = place * (1 + 1.75 * radius - 1.15 * radius * np.exp(2j * np.pi * np.linspace(0, 1, 200)))
    return points[np.abs(points - place) > 1.05 * radius]


def _draw_arrow(ax: Axes, points: Points, share: float, radius: float, style: dict[str, Any]) -> Line2D:
    """The head is drawn apart, so that a dashed arrow has a whole one."""
    length, tip = (0.04 + 0.4 * radius) * (0.7 + 0.5 * share), points[-1]
    shaft = points[: max(np.flatnonzero(np.abs(points - tip) >= length), default=0) + 1]
    across = 0.42j * (tip - shaft[-1])
    corners = np.array([tip, shaft[-1] + across, shaft[-1] - across])
    head = np.column_stack([corners.real, corners.imag])
    ax.add_patch(Polygon(head, facecolor=style["color"], alpha=style["alpha"], linewidth=0, zorder=2.5))
    return ax.plot(shaft.real, shaft.imag, linewidth=_width(share), solid_capstyle="butt", **style)[0]


def _draw_items(ax: Axes, places: dict[str, complex], radius: float) -> None:
    """Their names go beyond the loops, and the limits leave room for them."""
    reach, labels = 1 + 3.3 * radius, [literal(name, NAME_WIDTH) for name in places]
    is_radial = len(places) > MOST_LEVEL_NAMES
    for label, place in zip(labels, places.values(), strict=True):
        ax.add_patch(Circle((place.real, place.imag), radius, facecolor="0.92", edgecolor="0.3", zorder=3))
        if is_radial:
            is_left = place.real < -1e-9
            turn = np.degrees(np.angle(-place if is_left else place))
            options = {"ha": "right" if is_left else "left", "va": "center", "rotation": turn}
        else:
            options = {
                "ha": ("right", "center", "left")[np.digitize(place.real, [-0.2, 0.2])],
                "va": ("top", "center", "bottom")[np.digitize(place.imag, [-0.6, 0.6])],
            }
        ax.text(reach * place.real, reach * place.imag, label, rotation_mode="anchor", **options)
    letters = max(len(line) for label in labels for line in label.splitlines() or [""])
    side = reach / max(1 - 2 * LETTER_INCHES * letters / network_size(len(places))[0], 0.4)
    heights = reach * np.imag(list(places.values()))
    spare = side - reach if is_radial else 0.35 if len(places) > 2 else 0.6
    ax.set(xlim=(-side, side), ylim=(heights.min() - spare, heights.max() + spare), aspect="equal")
    ax.set_axis_off()


def _draw_key(ax: Axes, largest: float) -> None:
    keys = {
        name: Line2D([], [], linewidth=2, **SIGNS[name == "positive"]) for name in ("positive", "negative")
    }
    for share in 0.25, 1:
        keys[f"size {share * largest:.2g}"] = Line2D([], [], color="0.4", linewidth=_width(share))
    options = {"ncols": 4, "frameon": False, "fontsize": "small", "columnspacing": 1.2}
    ax.legend(keys.values(), keys, loc="upper center", bbox_to_anchor=(0.5, 0), **options)


def _width(share: float) -> float:
    return THINNEST + (THICKEST - THINNEST) * share
