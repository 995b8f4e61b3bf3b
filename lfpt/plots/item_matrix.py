"""The correlations of a joint fit's items."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lfpt.analysis.associations import Association
from lfpt.analysis.joint_answers import JointAnswers, require_joint
from lfpt.plots.style import entitle, literal, one_axes, percent

TITLES = {"between": "Correlations between subjects", "within": "Correlations within a prompt"}
# With more items a cell has no room for its interval, and with more again none for a leading zero.
MOST_WITH_INTERVALS, MOST_IN_FULL = 5, 10


def associations(
    joint: JointAnswers, kind: Association = "between", *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """`JointFit.associations` as a triangle of cells. A number is bold if its interval leaves out zero.

    Args:
        joint: A `JointFit`.
        kind, prob: As for `JointFit.associations`.
        ax: As for `curves`.

    Returns:
        The axes.

    Examples:
        >>> diary, truth = lfpt.simulate.stress_study(subjects=10, days=2)
        >>> joint = lfpt.fit_joint(diary, ["worry", "tired"], covariates="lag(worry) + lag(tired)")
        >>> ax = lfpt.plots.associations(joint, "within")
    """
    require_joint(joint)
    table, names = joint.associations(kind, prob=prob), joint.responses
    size = len(names) - 1
    ax, cells = one_axes(ax, matrix_size(len(names))), np.full((size, size), np.nan)
    for first, second, mean, lower, upper in table.itertuples(index=False):
        row, column = names.index(second) - 1, names.index(first)
        cells[row, column] = mean
        ax.text(
            column,
            row,
            _cell_text(mean, lower, upper, len(names)),
            ha="center",
            va="center",
            fontsize="small" if len(names) <= MOST_IN_FULL else "x-small",
            fontweight="bold" if lower > 0 or upper < 0 else "normal",
            color="white" if abs(mean) > 0.6 else "black",
        )
    edges = np.arange(size + 1) - 0.5
    mesh = ax.pcolormesh(edges, edges, cells, cmap="RdBu", vmin=-1, vmax=1, edgecolors="white", linewidth=1)
    ax.figure.colorbar(mesh, ax=ax, label="Correlation", shrink=0.7)
    is_crowded = max(map(len, names)) * size > 36
    labels = [literal(name, 22) for name in names]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(range(size), labels[:-1], **slant)
    ax.set_yticks(range(size), labels[1:])
    ax.set_ylim(size - 0.5, -0.5)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    entitle(ax, f"{TITLES[kind]}\nBold where the {percent(prob)} interval leaves out zero", joint.converged)
    return ax


def matrix_size(n_items: int) -> tuple[float, float]:
    """That of a figure in which every cell is legible, in inches."""
    side = max(min(1.2 * n_items, 6.0), 0.4 * n_items + 1, 3.6)
    return side + 1.8, side


def _cell_text(mean: float, lower: float, upper: float, n_items: int) -> str:
    text = f"{mean:z.2f}" + f"\n{lower:z.2f} to {upper:z.2f}" * (n_items <= MOST_WITH_INTERVALS)
    return (text if n_items <= MOST_IN_FULL else text.replace("0.", ".")).replace("-", "\N{MINUS SIGN}")
