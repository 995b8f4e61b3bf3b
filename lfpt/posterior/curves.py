"""The four kinds of probability curve."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lfpt.data.messages import DataError, listing
from lfpt.posterior.covariance import draw_new_subject
from lfpt.posterior.quadrature import level_probabilities
from lfpt.posterior.record import Record, labelled

KINDS = ("population", "typical", "new_subject", "subjects")
# Subjects are taken in groups that have about this many values of Z.
CHUNK_CELLS = 2_000_000


def curve_draws(record: Record, kind: str, subjects: Any) -> xr.DataArray:
    """Draws of each level's probability, over chain, draw, [subject,] time and level."""
    places = _subject_places(record, kind, subjects)
    draws = _probabilities(record, kind, places)
    labels = {} if places is None else {"subject": record.panel.subjects[places].to_numpy()}
    variable = ("chain", "draw", *labels, "time", "level"), draws.reshape(*record.shape, *draws.shape[1:])
    return labelled({"probability": variable}, record.panel, **labels)["probability"]


def curve_table(record: Record, kind: str, subjects: Any, prob: float) -> pd.DataFrame:
    """The posterior mean and equal-tailed interval, in one row for each [subject,] time and level."""
    tails, panel, places = tail_quantiles(prob), record.panel, _subject_places(record, kind, subjects)
    labels = {"time": panel.times, "level": pd.Index(panel.levels)}
    groups: list[Any] = [None]
    if places is not None:
        labels = {"subject": panel.subjects[places]} | labels
        size = max(1, CHUNK_CELLS // record.draws["mu"].size)
        groups = [places[start : start + size] for start in range(0, len(places), size)]
    parts = []
    for group in groups:
        draws = _probabilities(record, kind, group)
        parts.append(
            np.stack([draws.mean(axis=0), *np.quantile(draws, tails, axis=0)], axis=-1).reshape(-1, 3)
        )
    rows = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    return pd.DataFrame(np.concatenate(parts), index=rows, columns=["mean", "lower", "upper"]).reset_index()


def tail_quantiles(prob: Any) -> tuple[float, float]:
    """The quantiles that end an equal-tailed interval."""
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise DataError(f"prob= must be between 0 and 1, such as 0.95; got {prob!r}.")
    return (1 - float(prob)) / 2, (1 + float(prob)) / 2


def _probabilities(record: Record, kind: str, places: np.ndarray | None) -> np.ndarray:
    noise = record.by_stage("noise")[..., None]
    if kind == "subjects":
        return level_probabilities(record.by_stage("Z")[:, :, places], noise[..., None])
    if kind == "population":
        return level_probabilities(record.by_stage("mu"), record.by_stage("variance") + noise)
    return level_probabilities(
        record.by_stage("mu") if kind == "typical" else draw_new_subject(record), noise
    )


def _subject_places(record: Record, kind: Any, subjects: Any) -> np.ndarray | None:
    """The positions of the wanted subjects, or None for a kind that has none."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise DataError(f"kind= must be one of {listing(KINDS)}; got {kind!r}.")
    if kind != "subjects":
        if subjects is not None:
            raise DataError(f'subjects= goes with kind="subjects"; the {kind} curve is no one subject\'s.')
        return None
    known = record.panel.subjects
    if subjects is None:
        return np.arange(len(known))
    wanted = list(dict.fromkeys(subjects)) if pd.api.types.is_list_like(subjects) else [subjects]
    if not wanted:
        raise DataError("subjects= is empty. Name one or more, or leave it out for all.")
    places = known.get_indexer(pd.Index(wanted, dtype=object))
    if unknown := [label for label, place in zip(wanted, places, strict=True) if place < 0]:
        raise DataError(f"The fit has no subject {listing(unknown)}. Its subjects are {listing(known)}.")
    return places
