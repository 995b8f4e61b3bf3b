"""The folder of results that the command line writes."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt._util.writing import remove_partials, replacing, try_writing, write_table
from lfpt.data.design import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lfpt.api.results import Fit

FIT = "fit.nc"
RESULTS = (FIT, "summary.csv", "curves.csv", "curves.png", "report.html")
EFFECT_RESULTS = ("effects.csv", "contrasts.csv")
CHECKPOINT = "checkpoint"


def prepare_run(folder: Path, names: Iterable[str], overwrite: bool, can_resume: bool = True) -> None:
    """`prepare_folder` for a fit. A checkpoint there shows a run that was let in, and has not written all."""
    is_resumed = can_resume and os.path.isfile(folder / CHECKPOINT / "state.npz")  # noqa: PTH113  Never raises.
    prepare_folder(folder, names, overwrite or is_resumed)


def prepare_folder(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Find out, before any sampling, whether these files may be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try_writing(folder)
    except OSError as error:
        raise DataError(
            f"Cannot write in '{folder}': {error.strerror}. Name another folder with -o."
        ) from None
    taken = [name for name in names if (folder / name).exists()]
    if folders := [name for name in taken if (folder / name).is_dir()]:
        raise DataError(f"'{folder}' holds a folder named {listing(folders)}. Name another folder with -o.")
    if taken and not overwrite:
        raise DataError(f"'{folder}' already holds {listing(taken)}. Name another place, or add --overwrite.")


def write_results(fit: "Fit", folder: Path) -> None:
    """Write the fit, first since all else can be had from it, then its tables and its report."""
    remove_partials(folder)
    fit.save(folder / FIT)
    write_answers(fit, folder)


def write_answers(fit: "Fit", folder: Path) -> None:
    """Write the tables and the report."""
    write_table(fit.summary().reset_index(), folder / "summary.csv")
    write_table(fit.curves(), folder / "curves.csv")
    if fit.panel.design:
        write_table(fit.effects(), folder / "effects.csv")
        write_table(_usual_contrasts(fit, fit.panel.design), folder / "contrasts.csv")
    fit.report(folder / "report.html")


def write_all(fit: "Fit", folder: Path) -> None:
    """Write the results and the picture."""
    write_results(fit, folder)
    write_figure(draw_figure(fit), folder)


def _usual_contrasts(fit: "Fit", design: Design) -> pd.DataFrame:
    from lfpt.analysis.contrasts import usual_settings

    tables = {(name, a, b): fit.contrast({name: a}, {name: b}) for name, a, b in usual_settings(design)}
    if not tables:  # Time is the only covariate.
        return pd.DataFrame(
            columns=["covariate", "a", "b", "time", "level", "mean", "lower", "upper", "p_positive"]
        )
    return pd.concat(tables, names=["covariate", "a", "b"]).reset_index([0, 1, 2])


def draw_figure(fit: "Fit") -> "Axes":
    """The main figure, made without a window."""
    from matplotlib.figure import Figure

    from lfpt.plots.style import FIGURE_SIZE

    return fit.plot(ax=Figure(FIGURE_SIZE, layout="constrained").subplots())


def write_figure(ax: "Axes", folder: Path) -> None:
    """Write the picture of the curves."""
    figure = cast("Figure", ax.figure)
    with replacing(folder / "curves.png") as partial:
        figure.savefig(partial, format="png", dpi=150)
