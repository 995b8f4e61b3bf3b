"""Figures to go inside the page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lfpt.plots.style import one_axes

# In inches. A figure that spans the page is saved a second time for a phone, so that its text stays legible.
WIDE, HALF, SQUARE, PHONE = (8.4, 4.0), (4.4, 3.2), (4.4, 3.9), (4.4, 3.4)


class Picture(NamedTuple):
    """A figure as data URIs."""

    usual: str
    narrow: str | None


def picture(draw: Callable[..., Any], size: tuple[float, float], converged: bool) -> Picture:
    """Draw without a window. Text stays text, so that the browser's fonts serve labels in any script."""
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "lfpt"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        ax: Axes = one_axes(figure.subplots())
        draw(ax=ax)
        # The captions say what the titles do, but for a warning.
        ax.set_title("" if converged else "NOT CONVERGED", loc="left")
        usual = _data_uri(figure)
        figure.set_size_inches(PHONE)
        return Picture(usual, _data_uri(figure) if size == WIDE else None)


def _data_uri(figure: Figure) -> str:
    figure.savefig(svg := io.BytesIO(), format="svg", dpi=160, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
