"""The folder of results that the command line writes."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt._util.writing import remove_partials, replacing, try_writing, write_table
from lfpt.data.design import Design
from lfpt.data.panel import Panel
from lfpt.data.trial_arms import Arms, takes_assumptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lfpt.api.results import Fit

FIT = "fit.nc"
RESULTS = (FIT, "summary.csv", "curves.csv", "curves.png", "report.html")
EFFECT_RESULTS = ("effects.csv", "contrasts.csv")
SLOPE_RESULTS = ("slopes.csv", "spread.csv")
TRIAL_RESULTS = ("arms.csv", "estimands.csv", "dropouts.csv")
ASSUMED_RESULTS = ("sensitivity.csv", "tipping_point.csv")
CHECKPOINT = "checkpoint"


def result_names(panel: Panel, reference: Any = None) -> tuple[str, ...]:
    """The files that a fit of these data gets. A reference that is no arm of theirs is refused."""
    names = RESULTS + EFFECT_RESULTS * bool(panel.design)
    names += tuple(name for name in effect_kinds(panel) if name not in names)
    of_trial = TRIAL_RESULTS + ASSUMED_RESULTS * takes_assumptions(panel)
    return names + of_trial * bool(Arms.of(panel, reference))


def effect_kinds(panel: Panel) -> dict[str, Any]:
    """The kinds of `Fit.effects` that are written for these data, by their files."""
    kinds = ["clusters"] * bool(panel.clusters) + ["slopes", "spread"] * bool(
        panel.design and panel.design.slopes
    )
    return ({"effects.csv": "constant"} if panel.design else {}) | {f"{kind}.csv": kind for kind in kinds}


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


def write_results(fit: "Fit", folder: Path, reference: Any = None) -> None:
    """Write the fit, first since all else can be had from it, then its tables and its report."""
    remove_partials(folder)
    fit.save(folder / FIT)
    write_answers(fit, folder, reference)


def write_answers(fit: "Fit", folder: Path, reference: Any = None) -> None:
    """Write the tables and the report."""
    from lfpt.report.comparisons import Trial
    from lfpt.report.page import write_report

    panel, trial = fit.panel, Trial.of(fit, reference)
    write_table(fit.summary().reset_index(), folder / "summary.csv")
    write_table(fit.curves(), folder / "curves.csv")
    for name, kind in effect_kinds(panel).items():
        write_table(fit.effects(kind), folder / name)
    if panel.design:
        write_table(_usual_contrasts(fit, panel.design), folder / "contrasts.csv")
    for name, table in trial.tables().items() if trial else ():
        write_table(table, folder / name)
    write_report(fit, folder / "report.html", None, trial)


def write_all(fit: "Fit", folder: Path, reference: Any = None) -> None:
    """Write the results and the picture."""
    write_results(fit, folder, reference)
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


def write_figure(ax: "Axes", folder: Path, name: str = "curves.png") -> None:
    """Write a picture, by default that of the curves."""
    figure = cast("Figure", ax.figure)
    with replacing(folder / name) as partial:
        figure.savefig(partial, format="png", dpi=150)
