"""The folder of results that the command line writes for a joint fit."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lfpt._util.messages import DataError
from lfpt._util.writing import write_table
from lfpt.api.output import RESULTS, effect_kinds, write_figure
from lfpt.data.panel import Panel

if TYPE_CHECKING:
    from lfpt.api.joint import JointFit
    from lfpt.api.results import Fit

JOINT_RESULTS = (*RESULTS, "associations.csv", "between.png", "within.png")
NETWORK_RESULTS = ("network.csv", "network.png")
KINDS: tuple[Any, ...] = ("between", "within")
MOST_ABREAST = 3


def result_names(panels: Iterable[Panel]) -> tuple[str, ...]:
    """The files that a joint fit of these items may get."""
    panel = next(iter(panels))
    has_lags = bool(panel.design and panel.design.derivation and panel.design.derivation.lags)
    return JOINT_RESULTS + tuple(effect_kinds(panel)) + NETWORK_RESULTS * has_lags


def write_answers(joint: "JointFit", folder: Path) -> None:
    """Write the tables, the figures and the report. The report says why if there is no network."""
    write_table(joint.summary().reset_index(), folder / "summary.csv")
    pairs = pd.concat({kind: joint.associations(kind) for kind in KINDS}, names=["kind"])
    write_table(pairs.reset_index(0), folder / "associations.csv")
    write_table(_by_item(joint, lambda fit: fit.curves()), folder / "curves.csv")
    for name, kind in effect_kinds(joint[joint.responses[0]].panel).items():
        write_table(_by_item(joint, partial(_effects, kind=kind)), folder / name)
    network = None
    with suppress(DataError):
        network = joint.network()
    if network is not None:
        write_table(network, folder / "network.csv")
    _write_figures(joint, folder, network is not None)
    joint.report(folder / "report.html")


def _effects(fit: "Fit", kind: Any) -> pd.DataFrame:
    return fit.effects(kind)


def _by_item(joint: "JointFit", ask: Callable[["Fit"], pd.DataFrame]) -> pd.DataFrame:
    return pd.concat({name: ask(joint[name]) for name in joint}, names=["item"]).reset_index(0)


def _write_figures(joint: "JointFit", folder: Path, has_network: bool) -> None:
    from matplotlib.figure import Figure

    from lfpt.plots import item_matrix, item_network
    from lfpt.plots.style import entitle

    size = len(joint.responses)
    for kind in KINDS:
        ax = Figure(item_matrix.matrix_size(size), layout="constrained").subplots()
        write_figure(item_matrix.associations(joint, kind, ax=ax), folder, f"{kind}.png")
    if has_network:
        ax = Figure(item_network.network_size(size), layout="constrained").subplots()
        write_figure(item_network.network(joint, ax=ax), folder, "network.png")
    columns = min(-(-size // 4), MOST_ABREAST)
    rows = -(-size // columns)
    figure = Figure((7.0 * columns, 3.0 * rows), layout="constrained")
    for place, name in enumerate(joint, 1):
        ax = joint[name].plot(ax=figure.add_subplot(rows, columns, place))
        entitle(ax, f"{name}: the population's mean and 95% interval", joint.converged)
    write_figure(ax, folder)
