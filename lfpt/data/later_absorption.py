"""A history of a fit with absorbing levels: it ends as the fitted rows did, and must agree with them."""

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing, locate
from lfpt.data.absorption import end_at_absorption
from lfpt.data.cells import is_empty
from lfpt.data.editing.filling import filled
from lfpt.data.panel import Panel
from lfpt.data.table import Columns


def until_absorbed(
    panel: Panel, loaded: Columns, level: np.ndarray, ids: np.ndarray, subject: np.ndarray, time: np.ndarray
) -> tuple[Columns, np.ndarray]:
    """The observations, with any gaps on absorbed rows filled, and the places of those that count."""
    if not panel.absorbing:
        return loaded, np.arange(len(level))
    # Each row's subject's last fitted observation, or -1.
    last = np.searchsorted(panel.subject, subject, "right") - 1
    last = np.where(panel.subject[last] == subject, last, -1)
    known = _repeats(panel, loaded.roles["response"], level, time, last)
    loaded, later, _ = end_at_absorption(loaded, panel.absorbing, level, pd.factorize(ids)[0], time)
    covariates, wanting = dict(loaded.covariates), np.isin(level, panel.absorbing) & (last >= 0)
    if panel.design:
        for name, column in loaded.covariates.items():
            gaps = wanting & is_empty(column).to_numpy() & (not panel.design.is_imputed(name))
            covariates[name] = filled(column, gaps, panel.design.table[name].to_numpy(object)[last[gaps]])
    return loaded._replace(covariates=covariates), np.flatnonzero(~known & ~later)


def _repeats(
    panel: Panel, response: pd.Series, level: np.ndarray, time: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Which responses only repeat a fitted absorption. One that contradicts the fit is refused."""
    was, then = panel.level[last], panel.time[last]
    later = (last >= 0) & np.isin(was, panel.absorbing) & (time >= then)
    too_early = (last >= 0) & ~later & np.isin(level, panel.absorbing) & (time <= then)
    if (wrong := too_early | (later & (level != was))).any():
        row = last[wrong][0]
        who, state = listing([panel.subjects[panel.subject[row]]]), listing([panel.levels[panel.level[row]]])
        raise DataError(
            f"{locate(response, wrong)}, but the fit has subject {who} at {state} at time "
            f"{panel.clock.labels(panel.time[[row]]).astype(str)[0]}, and nobody leaves an absorbing level. "
            "Mend that row, or refit."
        )
    return later
