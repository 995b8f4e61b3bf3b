"""The covariates at which curves are taken: each subject's own, but for those that the user sets."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lfpt.data.grid import nearest_point
from lfpt.data.panel import Panel
from lfpt.data.parsing.covariates import setting_columns

Profiles = Float[np.ndarray, "subject time design"]


class Cells(NamedTuple):
    """The distinct rows of the design at each time, by ascending time, with the share of subjects at each."""

    time: Int[np.ndarray, " row"]
    x: Float[np.ndarray, "row design"]
    share: Float[np.ndarray, " row"]

    @classmethod
    def of(cls, profiles: Profiles) -> "Cells":
        """Count profiles."""
        time = np.broadcast_to(np.arange(profiles.shape[1])[:, None], (*profiles.shape[:2], 1))
        rows = np.concatenate([time, profiles], axis=-1)
        distinct, counts = np.unique(rows.reshape(-1, rows.shape[-1]), axis=0, return_counts=True)
        return cls(distinct[:, 0].astype(int), distinct[:, 1:], counts / len(profiles))


def profiles(
    panel: Panel,
    times: np.ndarray,
    places: np.ndarray | None = None,
    at: Any = None,
    option: str = "at=",
    known_by: np.ndarray | None = None,
) -> Profiles:
    """Rows of `Design.matrix`, for the subjects at `places` or else for all who answered.

    At any time a subject has the covariates of their nearest observation, but for those that `at` sets.
    One who never answered has the average of the others'. Given `known_by`, a time for each of the times,
    the observation is their last up to then, as for a hazard.
    """
    design, answered = panel.design, np.unique(panel.subject)
    if design is None:
        setting_columns(option, {} if at is None else at, [])
        return np.empty((1 if places is None else len(places), len(times), 0))
    starts = np.searchsorted(panel.subject, np.append(answered, len(panel.subjects)))
    if known_by is None:
        nearest = [a + nearest_point(times, panel.time[a:b]) for a, b in pairwise(starts)]
    else:
        nearest = [a + np.searchsorted(panel.time[a + 1 : b], known_by, "right") for a, b in pairwise(starts)]
    table = design.with_setting(design.table, option, {} if at is None else at)
    if design.clocked:
        x = design.matrix(table.iloc[np.ravel(nearest)], np.tile(times, len(answered)))
        x = x.reshape(len(answered), len(times), -1)
    else:
        x = design.matrix(table, panel.time)[np.array(nearest)]
    if places is None:
        return x
    where = np.minimum(np.searchsorted(answered, places), len(answered) - 1)
    return np.where((answered[where] == places)[:, None, None], x[where], design.averaged(x, axis=0))
