"""The clusters that subjects belong to, such as sites, or classes within schools."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from jaxtyping import Int


@dataclass(frozen=True, eq=False, kw_only=True)
class Clusters:
    """A *tier* is one column of `cluster=`, the outermost first. All tiers' clusters are counted end to end.

    `labels` are each tier's, and `member` has each subject's cluster in each tier: -1 for one who never
    answered and whose rows name none. Every cluster has a member.
    """

    columns: tuple[str, ...]
    labels: tuple[pd.Index, ...]
    member: Int[np.ndarray, "subject tier"]

    @cached_property
    def tier(self) -> Int[np.ndarray, " cluster"]:
        """Each cluster's."""
        return np.repeat(np.arange(len(self.labels)), [len(each) for each in self.labels])

    @cached_property
    def parent(self) -> Int[np.ndarray, " cluster"]:
        """The cluster that holds each, or -1."""
        found, known = np.full(len(self.tier), -1), self.member[self.member[:, -1] >= 0]
        found[known[:, 1:]] = known[:, :-1]
        return found

    @property
    def names(self) -> list[str]:
        """A text for each cluster that no other has, such as "school 4, class 2"."""
        own = [f"{name} {x}" for name, labels in zip(self.columns, self.labels, strict=True) for x in labels]
        for place in np.flatnonzero(self.parent >= 0):
            own[place] = f"{own[self.parent[place]]}, {own[place]}"
        return own

    def __str__(self) -> str:
        tiers = zip(self.columns, self.labels, strict=True)
        return ", holding ".join(f"{len(labels):,} in {name!r}" for name, labels in tiers)
