"""The clusters of rows that come after a fit: those that the rows name, or else their subjects' own."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing, locate
from lfpt.data.cells import folded
from lfpt.data.clusters import Clusters
from lfpt.data.membership import is_named
from lfpt.data.parsing.subjects import id_texts, respelt_ids
from lfpt.data.table import Columns

if TYPE_CHECKING:
    from jaxtyping import Int

# From a function here to the caller of `Fit.predict`.
CALLER = 6


def labels_by_id(clusters: Clusters, subjects: pd.Index) -> pd.DataFrame:
    """Each fitted subject's label in each tier, as text. Those who are in no cluster are left out."""
    known = clusters.member[:, 0] >= 0
    return pd.DataFrame(_texts(clusters)[clusters.member[known]], id_texts(pd.Series(subjects))[known])


def row_labels(
    clusters: Clusters, loaded: Columns, ids: np.ndarray, known: Sequence[pd.DataFrame]
) -> np.ndarray:
    """By row and tier, the label or "". A subject's rows agree with each other and with what is `known`."""
    given, texts = {folded(x.name): x for x in loaded.clusters}, _texts(clusters)
    found = np.full((len(ids), len(clusters.columns)), "", object)
    for tier, name in enumerate(clusters.columns):
        earlier = pd.concat([each[tier] for each in known])
        earlier, own = earlier[earlier != ""], found[:, tier]
        if (column := given.get(folded(name))) is not None:
            labels = np.where(is_named(loaded, column), id_texts(column), "")
            own[:], alike = respelt_ids(labels, [column], [*texts[clusters.tier == tier], *earlier.unique()])
            for label in list(alike)[:1]:
                warnings.warn(
                    f"The cluster {label!r} of {name!r} is unknown, and is taken for a new one, though it is "
                    f"like {listing(alike[label])}. If they are the same, spell it as in the fit.",
                    stacklevel=CALLER,
                )
        named = (own != "") & (ids != "")
        first = pd.concat([earlier, pd.Series(own[named], ids[named], object)])
        first = first[~first.index.duplicated()].reindex(ids, fill_value="").to_numpy(object)
        if column is not None and (wrong := named & (own != first)).any():
            raise DataError(
                f"{locate(column, wrong)}, but subject {ids[wrong][0]!r} is in {first[wrong][0]!r}. "
                "A subject is in one cluster. If this is someone else, give them another id."
            )
        found[:, tier] = np.where(own == "", first, own)
    return found


def cluster_places(clusters: Clusters, labels: np.ndarray) -> Int[np.ndarray, "row tier"]:
    """Each row's clusters among the fit's, or -1 for one that is new or not named."""
    texts, paths = _texts(clusters), list[tuple[str, ...]]()
    for text, parent in zip(texts, clusters.parent, strict=True):
        paths.append((*(paths[parent] if parent >= 0 else ()), text))
    places, (code, distinct) = {path: k for k, path in enumerate(paths)}, pd.factorize(_tuples(labels))

    def found(path: tuple[str, ...]) -> list[int]:
        path = _whole(clusters, path, paths)
        return [places.get(path[: tier + 1], -1) for tier in range(len(path))]

    return np.array([*map(found, distinct)], int).reshape(-1, labels.shape[1])[code]


def _whole(clusters: Clusters, path: tuple[str, ...], paths: list[tuple[str, ...]]) -> tuple[str, ...]:
    """An inner label says which outer clusters are meant, unless such labels start again in each."""
    depth = max((tier + 1 for tier, label in enumerate(path) if label), default=0)
    if all(path[:depth]):
        return path
    own = [each for each in paths if len(each) == depth]
    if len({each[-1] for each in own}) < len(own):
        inner, outer = clusters.columns[depth - 1], clusters.columns[path.index("")]
        raise DataError(
            f"A row has {path[depth - 1]!r} in {inner!r} and no {outer!r}. Labels of {inner!r} start again "
            f"in each {outer!r}, so give both, or neither for a new cluster."
        )
    fits = (each for each in own if all(x in ("", y) for x, y in zip(path, each, strict=False)))
    return (*next(fits, path[:depth]), *path[depth:])


def _texts(clusters: Clusters) -> np.ndarray:
    return np.concatenate([id_texts(pd.Series(labels)) for labels in clusters.labels])


def _tuples(labels: np.ndarray) -> np.ndarray:
    return np.fromiter(map(tuple, labels), object, len(labels))
