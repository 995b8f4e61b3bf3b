"""Whether the model reproduces the data: a few features, set beside those of studies of new subjects.

Replicates of the fitted subjects would hide misfit, since each one's curve has bent to their own responses.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from lfpt.analysis.diagnostics import time_texts
from lfpt.analysis.incidence import aalen_johansen, follow_up
from lfpt.data.follow_up import followed
from lfpt.data.panel import Panel
from lfpt.posterior.draws import Posterior
from lfpt.posterior.replicates import replicates

REPLICATES = 300
# A check fails if its p-value is below this, and the data are also this far off in a share or a correlation.
LEAST_P, LEAST_GAP = 0.01, 0.02
# The shares are checked in each group of as many discrete covariates as have this many groups between them.
MOST_GROUPS = 8
SHARE, SHORT, LONG, STEADY = (
    "share at each time",
    "correlation at short lags",
    "correlation at long lags",
    "subjects who never change",
)
ABSORBED = "share absorbed"
COLUMNS = ["check", "group", "at", "observed", "expected", "lower", "upper", "p_value", "passed"]

# The data's responses, and then each replicate's.
Studies = Int[np.ndarray, "study row"]


class MisfitWarning(UserWarning):
    """The model does not reproduce a feature of the data: see `Fit.checks`."""


class Finding(NamedTuple):
    """A feature in each study, and the p-value of the data's."""

    values: Float[np.ndarray, " study"]
    p_value: float
    at: str = ""

    @classmethod
    def two_sided(cls, values: np.ndarray) -> "Finding":
        """For a feature that may be too high or too low."""
        return cls(values, min(1.0, 2 * min(np.mean(values >= values[0]), np.mean(values <= values[0]))))

    def row(self, check: str, group: str = "") -> tuple[Any, ...]:
        """Its entries in `COLUMNS`."""
        observed, expected = self.values[0], self.values[1:].mean()
        passed = bool(self.p_value >= LEAST_P or abs(observed - expected) < LEAST_GAP)
        ends = np.quantile(self.values[1:], [0.025, 0.975])
        return check, group, self.at, observed, expected, *ends, self.p_value, passed


def check_table(posterior: Posterior) -> pd.DataFrame:
    """A row for each check that the data allow."""
    panel, samples = followed(posterior.panel), np.resize(posterior.samples(REPLICATES), REPLICATES)
    studies = np.vstack([panel.level.astype(np.uint8), replicates(posterior, "new_subjects", samples)])
    rows = []
    if posterior.has_curves:
        rows += [_shares(panel, studies, own).row(SHARE, name) for name, own in _groups(panel)]
        rows += [Finding.two_sided(values).row(name) for name, values in _persistence(panel, studies)]
    if panel.absorbing:
        rows += [each.row(ABSORBED, name) for name, each in _absorbed(panel, studies)]
    return pd.DataFrame(rows, columns=COLUMNS)


def _groups(panel: Panel) -> Iterator[tuple[str, Bool[np.ndarray, " row"]]]:
    """Everyone, and then each arm."""
    yield "", np.ones(len(panel.level), bool)
    if (design := panel.design) is None:
        return
    room = MOST_GROUPS
    for name in dict.fromkeys([*design.varying_covariates, *design.settable]):
        if (
            name in design.groupable
            and design.is_discrete(name)
            and len(levels := design.levels(name)) <= room
        ):
            room -= len(levels)
            for level in levels:
                if (own := (design.table[name] == level).to_numpy()).any():
                    yield f"{name} = {level:g}" if isinstance(level, float) else f"{name} = {level}", own


def _shares(panel: Panel, studies: Studies, own: np.ndarray) -> Finding:
    """All the shares at a level or above, as one sum of squares. The one that is farthest out is shown.

    What a study's subjects add to every time would drown a pattern over time, so it counts once.
    """
    points, place, answers = np.unique(panel.point[own], return_inverse=True, return_counts=True)
    size = len(panel.levels)
    counts = np.stack(
        [np.bincount(place * size + each[own], minlength=len(points) * size) for each in studies]
    )
    shares = counts.reshape(len(studies), -1, size)[..., :0:-1].cumsum(axis=-1)[..., ::-1] / answers[:, None]
    scores = (shares - shares.mean(axis=0)) / np.maximum(shares.std(axis=0), 1e-9)
    level = scores.mean(axis=1, keepdims=True)
    squares = np.sum((scores - level) ** 2, axis=(1, 2)) + np.sum(level**2, axis=(1, 2))
    matters = np.abs(shares[0] - shares[1:].mean(axis=0)) >= LEAST_GAP
    time, above = np.unravel_index(np.abs(scores[0] * (matters | ~matters.any())).argmax(), scores.shape[1:])
    at = f"{panel.columns['time']} {time_texts(panel.times)[points[time]]}"
    at += f", {panel.levels[above + 1]} or above" * panel.is_ordinal
    return Finding(shares[:, time, above], float(np.mean(squares >= squares[0] - 1e-9)), at)


def _absorbed(panel: Panel, studies: Studies) -> Iterator[tuple[str, Finding]]:
    """Aalen and Johansen's shares, by the one that is farthest out. Subjects are grouped as they entered."""
    (entry, ends, levels), firsts = follow_up(panel, studies), np.unique(panel.subject, return_index=True)[1]
    for name, own in ((name, own[firsts]) for name, own in _groups(panel) if own[firsts].any()):
        each = zip(ends[:, own], levels[:, own], strict=True)
        shares = np.stack(
            [aalen_johansen(entry[own], end, level, panel.absorbing, panel.grid) for end, level in each]
        )
        # A share that is next to nothing in most studies is no surer than one subject's worth.
        scores = np.abs(shares - shares.mean(axis=0)) / np.maximum(shares.std(axis=0), 1 / own.sum())
        time, exit_ = np.unravel_index(scores[0].argmax(), scores.shape[1:])
        at = (
            f"{panel.columns['time']} {time_texts(panel.times)[time]}, {panel.levels[panel.absorbing[exit_]]}"
        )
        farthest = scores.max(axis=(1, 2))
        yield name, Finding(shares[:, time, exit_], float(np.mean(farthest >= farthest[0] - 1e-9)), at)


def _persistence(panel: Panel, studies: Studies) -> Iterator[tuple[str, np.ndarray]]:
    """Short lags are from one answered time of a subject's to the next; long ones span half of them."""
    _, starts, counts = np.unique(panel.subject * len(panel.grid) + panel.point, True, False, True)
    subject, point = panel.subject[starts], panel.point[starts]
    _, firsts, who, times = np.unique(subject, True, True, True)
    rank, answers = np.arange(len(subject)) - firsts[who], np.maximum(np.bincount(point), 1)
    steps = {SHORT: np.ones(len(subject), int), LONG: np.maximum(times[who] // 2, 2)}
    found = {name: np.flatnonzero(rank + step < times[who]) for name, step in steps.items()}
    pairs = {name: (first, first + steps[name][first]) for name, first in found.items() if len(first)}

    def correlations(levels: np.ndarray) -> list[float]:
        means = np.add.reduceat(levels.astype(float), starts) / counts
        residuals = means - (np.bincount(point, means) / answers)[point]
        sides = ((residuals[first], residuals[second]) for first, second in pairs.values())
        return [a @ b / max(np.sqrt((a @ a) * (b @ b)), 1e-9) for a, b in sides]

    yield from zip(pairs, np.array([correlations(each) for each in studies]).T, strict=True)
    if (times > 1).any():
        lowest, highest = (x.reduceat(studies, starts[firsts], axis=1) for x in (np.minimum, np.maximum))
        yield STEADY, np.mean((lowest == highest)[:, times > 1], axis=1)
