"""Figures to go inside the page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lfpt.plots.style import many_axes, one_axes

# In inches. A figure that spans the page is saved a second time for a phone, so that its text stays legible.
WIDE, LOW, HALF, SQUARE, PHONE = (8.4, 4.0), (8.4, 2.8), (4.4, 3.2), (4.4, 3.9), (4.4, 3.4)


class Picture(NamedTuple):
    """A figure as data URIs."""

    usual: str
    narrow: str | None


def picture(
    draw: Callable[..., Any], size: tuple[float, float], converged: bool, is_crowded: bool = False
) -> Picture:
    """Draw on one axes. On a phone, a crowded figure has its legend below it."""
    with _drawing():
        figure = Figure(size, layout="constrained")
        ax: Axes = one_axes(figure.subplots())
        draw(ax=ax)
        # The captions say what the titles do, but for a warning.
        ax.set_title("" if converged else "NOT CONVERGED", loc="left")
        usual = _data_uri(figure)
        figure.set_size_inches(PHONE)
        if is_crowded and (legend := ax.get_legend()):
            handles, texts = (
                [*filter(None, legend.legend_handles)],
                [text.get_text() for text in legend.get_texts()],
            )
            figure.legend(
                handles, texts, loc="outside lower center", ncols=len(texts), frameon=False, fontsize="small"
            )
            figure.set_size_inches(SQUARE)
            legend.remove()
        return Picture(usual, _data_uri(figure) if size in (WIDE, LOW) else None)


def panels(draw: Callable[[np.ndarray, int], Any], count: int) -> Picture:
    """Draw on several axes, given those and their number of columns: abreast, or for a phone in one."""
    found = []
    for width, columns, height in (WIDE[0], 3 if count % 3 == 0 else 2, 3.4), (PHONE[0], 1, 2.3):
        with _drawing():
            rows = -(-count // columns)
            figure = Figure((width, height * rows), layout="constrained")
            axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
            draw(many_axes(axes, count), columns)
            found.append(_data_uri(figure))
    return Picture(*found)


@contextmanager
def _drawing() -> Iterator[None]:
    """No window is needed. Text stays text, so that the browser's fonts serve labels in any script."""
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "lfpt"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _data_uri(figure: Figure) -> str:
    figure.savefig(svg := io.BytesIO(), format="svg", dpi=160, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
