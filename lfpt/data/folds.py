"""Splits of a panel into observations to fit and observations to predict."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing, locate, one_of, whole_number
from lfpt.data.cells import is_empty
from lfpt.data.editing.edits import Edits
from lfpt.data.panel import Panel
from lfpt.data.table import load_columns

Scheme = Literal["observation", "subject", "cluster", "time"]


class Fold(NamedTuple):
    """A fold's label, and which observations are fitted and which are held out."""

    label: Any
    fitted: np.ndarray
    held: np.ndarray


def make_folds(panel: Panel, by: Any, folds: Any, seed: int) -> list[Fold]:
    """`folds` is a number of them; or a label for each row of the data; or, by time, the times to cut at."""
    if one_of("by", by, Scheme) == "time":
        return _forward(panel, folds)
    if by == "observation" and panel.absorbing:
        raise DataError(
            'by="observation" does not go with absorbing=: a subject whose absorbed row is held out would '
            'pass for censored, which biases the hazard. Give by="subject" or by="time".'
        )
    if by == "cluster" and not panel.clusters:
        raise DataError('by="cluster" needs a fit with clusters. Name their column with cluster=.')
    if pd.api.types.is_list_like(folds):
        labels = _given_labels(panel, by, folds)
    else:
        labels = _random_labels(panel, by, folds, np.random.default_rng(seed))
    codes, names = pd.factorize(labels, sort=True)
    if len(names) < 2:
        raise DataError(f"folds= must make two folds or more; every response is in {listing(names)}.")
    return [Fold(name, codes != place, codes == place) for place, name in enumerate(names)]


def fold_column(data: Any, panel: Panel, name: str, options: Mapping[str, Any]) -> pd.Series:
    """A label for each row, from a column of the data that gave `panel` with these options."""
    edits = Edits.of(panel.edits.ids, *map(options.get, ("where", "blank", "carry", "missing")))
    roles = {role: panel.columns[role] for role in ("subject", "time", "response")}
    dialect = replace(panel.dialect, sheet=options.get("sheet"))
    wide, missing = options.get("wide"), () if edits.missing else panel.missing
    loaded = load_columns(
        data,
        roles,
        [name],
        dialect=dialect,
        factors=[name],
        wide=wide,
        edits=edits,
        missing=missing,
        use="folds",
        clusters=panel.clusters.columns if panel.clusters else (),
    )
    column = loaded.covariates[name]
    # The rows that were left out get a neighbour's label, which nothing reads.
    return column.iloc[np.searchsorted(loaded.position, np.arange(loaded.position[-1] + 1))]


def _units(panel: Panel, by: str) -> np.ndarray:
    """What each observation is held out with: its row, its subject, or its outermost cluster."""
    if by == "cluster" and panel.clusters:
        return panel.clusters.member[panel.subject, 0]
    return panel.subject if by == "subject" else panel.row


def _random_labels(panel: Panel, by: str, folds: Any, generator: np.random.Generator) -> np.ndarray:
    """Folds of equal size. The trials of one row stay together."""
    _, firsts, unit = np.unique(_units(panel, by), True, True)
    size = whole_number("folds", folds, 2, max(2, len(firsts)))
    # Units are ranked as the panel sorts them, so that the order of the data's rows does not matter.
    return (generator.permutation(len(firsts)) % size)[np.argsort(np.argsort(firsts))][unit]


def _given_labels(panel: Panel, by: str, folds: Any) -> pd.Series:
    column = folds if isinstance(folds, pd.Series) else pd.Series(list(folds))
    if len(column) <= panel.row.max():
        raise DataError(f"folds= has {len(column):,} labels, and needs one for each row of the data.")
    labels = column.iloc[panel.row].rename(column.name or "folds=")
    labels = labels.rename_axis(labels.index.name or "row")
    if is_empty(labels).any():
        raise DataError(f"{locate(labels, is_empty(labels))}. Every answered row needs a fold.")
    counts = labels.groupby(_units(panel, by)).nunique()
    if (counts > 1).any():
        names = panel.clusters.labels[0] if by == "cluster" and panel.clusters else panel.subjects
        split = listing(names[counts.index[counts > 1]], most=3)
        raise DataError(f'With by="{by}" a {by} has one fold; {split} has several.')
    return labels


def _forward(panel: Panel, folds: Any) -> list[Fold]:
    """Each stretch of time is predicted from all that came before it."""
    # The first time alone says nothing of a hazard.
    answered = np.unique(panel.point)[bool(panel.absorbing) :]
    if len(answered) < 2:
        least = "three times or more, with absorbing=" if panel.absorbing else "two times or more"
        raise DataError(f'by="time" needs responses at {least}.')
    if pd.api.types.is_list_like(folds):
        cuts = np.unique(panel.clock.numbers(folds, "folds="))
    else:
        parts = np.array_split(answered, min(whole_number("folds", folds, 1) + 1, len(answered)))
        cuts = panel.grid[[part[0] for part in parts[1:]]]
    stretch = np.searchsorted(cuts, panel.grid[panel.point], side="right")
    if len(np.unique(stretch)) <= len(cuts):
        raise DataError("folds= must have responses before its first time, and from each time to the next.")
    if cuts[0] <= panel.grid[answered[0]]:
        raise DataError("With absorbing=, folds= must have responses at two times before its first time.")
    return [
        Fold(cut, stretch <= place, stretch == place + 1)
        for place, cut in enumerate(panel.clock.labels(cuts))
    ]
