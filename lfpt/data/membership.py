"""`cluster=`: columns of labels to the clusters that subjects belong to."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, locate
from lfpt.data.cells import is_empty
from lfpt.data.clusters import Clusters
from lfpt.data.editing.edits import as_typed, plain
from lfpt.data.editing.filling import advice_on_empty
from lfpt.data.parsing.subjects import code_subjects, id_texts, look_alikes
from lfpt.data.table import Columns

# With fewer clusters than this, their spread is mostly the prior's.
FEW_CLUSTERS = 5


def code_clusters(
    loaded: Columns, subject: np.ndarray, answered: np.ndarray, n_subjects: int
) -> tuple[Clusters | None, list[str]]:
    """The clusters, and notes. `subject` has each row's, or -1 for a row that does not count."""
    if not loaded.clusters:
        return None, []
    _require_own_columns(loaded)
    require_one_each(loaded, subject)
    names, labels, own = [str(x.name) for x in loaded.clusters], [], []
    for column in loaded.clusters:
        named, code = is_named(loaded, column) & (subject >= 0), np.full(len(subject), -1)
        if (answered & ~named).any():
            advice = advice_on_empty(column, answered, id_texts(loaded.roles["subject"]), can_be_no=False)
            raise DataError(
                f"{locate(column, answered & ~named)}. Every answered row needs a cluster. {advice}"
            )
        found, code[named] = code_subjects(column[named], loaded.is_text)
        labels.append(found)
        own.append(np.full(n_subjects, -1))
        own[-1][subject[named]] = code[named]

    codes = np.stack(own, axis=1)
    member, known, active = np.full_like(codes, -1), (codes >= 0).all(axis=1), np.unique(subject[answered])
    notes = _checked(names, labels, codes[active])
    for tier in range(len(names)):
        paths, place = np.unique(codes[known, : tier + 1], axis=0, return_inverse=True)
        member[known, tier] = place.ravel() + sum(map(len, labels[:tier]))
        labels[tier] = labels[tier][paths[:, -1]]
    return Clusters(columns=tuple(names), labels=tuple(labels), member=member), notes


def require_one_each(loaded: Columns, subject: np.ndarray) -> None:
    """Refuse a subject whose rows name two clusters of one tier."""
    for tier, column in enumerate(loaded.clusters):
        pairs = pd.DataFrame({"subject": subject, "label": id_texts(column)})
        subjects = pairs[is_named(loaded, column) & (subject >= 0)].drop_duplicates()["subject"]
        if len(several := subjects[subjects.duplicated()]):
            rows = subjects.index[subjects == several.iloc[0]][:2]
            raise DataError(_in_two(loaded, tier, rows, several.nunique() - 1))


def is_named(loaded: Columns, column: pd.Series) -> np.ndarray:
    """Which cells name a cluster. In a part of the subject's id, as in any id, NA is a label."""
    is_id = any(column.name == part.name for part in loaded.ids)
    return id_texts(column) != "" if is_id else ~is_empty(column).to_numpy()


def _require_own_columns(loaded: Columns) -> None:
    roles, names = {x.name: role for role, x in loaded.roles.items()}, [x.name for x in loaded.clusters]
    for name in names:
        if name in roles:
            raise DataError(f"Column {name!r} is the {roles[name]}, so it cannot be the cluster too.")
        if names.count(name) > 1:
            raise DataError(f"cluster= names {name!r} twice.")
        if any(name == column.name for column in loaded.covariates.values()):
            raise DataError(
                f"Column {name!r} is both the cluster and a covariate, whose effects cannot be told apart. "
                "Keep it in cluster= to speak of all such clusters, or in the formula for these alone."
            )


def _in_two(loaded: Columns, tier: int, rows: pd.Index, more: int) -> str:
    column = loaded.clusters[tier]
    who, lines = plain(loaded.roles["subject"].iloc[rows[0]]), " and ".join(map(str, column.index[rows]))
    ids = [*dict.fromkeys(str(x.name) for x in (*loaded.clusters[: tier + 1], *loaded.ids))]
    others = f", as with {count(more, 'other subject')}" * bool(more)
    return (
        f"Subject {who!r} is in two clusters of {column.name!r}: {listing(map(plain, column.iloc[rows]))} "
        f"({column.index.name}s {lines}){others}. "
        f"If ids start again in each cluster, give subject={as_typed(ids)}. "
        "If a subject moved, give all their rows one cluster, such as the first."
    )


def _checked(names: Sequence[str], labels: Sequence[pd.Index], codes: np.ndarray) -> list[str]:
    """Refuse a tier that cannot be told from another or from the subjects. `codes` are those who answered."""
    sizes = [len(np.unique(codes[:, : tier + 1], axis=0)) for tier in range(len(names))]
    notes = []
    for tier, (name, size) in enumerate(zip(names, sizes, strict=True)):
        outer, distinct = names[tier - 1], len(np.unique(codes[:, tier]))
        if size == 1:
            raise DataError(
                f"Column {name!r} is {listing(labels[tier][codes[:1, tier]])} in every answered row, and one "
                "cluster says nothing of how clusters differ. Leave it out of cluster=."
            )
        if size == len(codes):
            raise DataError(
                f"Each cluster of {name!r} has one subject, so clusters cannot be told from subjects. "
                "Leave it out of cluster=."
            )
        if tier and size == sizes[tier - 1]:
            way, turned = "Leave one of them out of cluster=.", [*names]
            if 1 < distinct < size:
                turned.insert(tier - 1, turned.pop(tier))
                way = f"The outermost comes first: cluster={as_typed(turned)}."
            raise DataError(f"Each {outer!r} has just one {name!r}, so the two give the same clusters. {way}")
        if distinct < size:
            notes.append(
                f"Labels of {name!r} recur in more than one {outer!r}, and name another cluster in each: "
                f"{size:,} in all. cluster= takes nested columns, the outermost first, and no crossed ones."
            )
        if size < FEW_CLUSTERS:
            notes.append(
                f"Column {name!r} has only {size} clusters, so their spread rests largely on its prior, and "
                "bands for the population are wide. To speak of these clusters alone, make it a covariate."
            )
        if alike := look_alikes(labels[tier]):
            notes.append(f"Some labels of {name!r} look alike, and are different clusters: {listing(alike)}.")
    return notes
