"""The data of one response, ready to fit."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lfpt._util.messages import count
from lfpt.data.clusters import Clusters
from lfpt.data.design import Design
from lfpt.data.editing.edits import Edits
from lfpt.data.formats.source import Dialect
from lfpt.data.grid import nearest_point
from lfpt.data.origin import Origin
from lfpt.data.parsing.labels import Label
from lfpt.data.parsing.times import Clock


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Panel:
    """Answered rows as a flat list, with the labels that decode them. Made by `lfpt.read`.

    `subjects`, `times` (the grid) and `levels` are labels, in order. `notes` says what was left out
    or deserves a look. Observations are sorted, so the order of the rows does not change a fit.
    """

    subjects: pd.Index
    levels: tuple[Label, ...]
    notes: tuple[str, ...]
    # The names of the subject, time and response columns, and of any column of trials.
    columns: dict[str, str]
    clock: Clock
    # With the clock, what later rows need to be read as these were.
    origin: Origin | None = None
    missing: tuple[Label, ...] = ()
    dialect: Dialect = field(default_factory=Dialect)
    edits: Edits = field(default_factory=Edits)
    grid: np.ndarray
    # Whether the times are too many to be the grid, and the user named none: a fit then chooses its size.
    has_free_grid: bool = False
    # One entry per observation: positions in `subjects`, in `levels` and in the source; the exact time.
    subject: np.ndarray
    level: np.ndarray
    row: np.ndarray
    time: np.ndarray
    # The covariates, and each observation's row of `Design.matrix`, which without them has no columns.
    design: Design | None
    x: np.ndarray
    # The positions in `levels` of those that nobody leaves, ascending. Such a row is its subject's last.
    absorbing: tuple[int, ...] = ()
    clusters: Clusters | None = None

    @property
    def times(self) -> pd.Index:
        """The grid, ascending, as numbers, dates or durations."""
        return self.clock.labels(self.grid)

    @cached_property
    def point(self) -> np.ndarray:
        """Each observation's position on the grid."""
        return nearest_point(self.time, self.grid)

    @property
    def window(self) -> float:
        """The span of the answered times. One time has no span and no use for one, and gets 1."""
        return float(np.ptp(self.time)) or 1.0

    @property
    def largest_shift(self) -> float:
        """How far an observation was moved to reach the grid, at most."""
        return float(np.abs(self.time - self.grid[self.point]).max())

    @property
    def is_ordinal(self) -> bool:
        """Whether there are more than two levels."""
        return len(self.levels) > 2

    @property
    def shown(self) -> list[int]:
        """The positions of the levels that are shown unasked: all, but of two the second says it all."""
        return list(range(len(self.levels))) if self.is_ordinal else [1]

    @property
    def time_unit(self) -> str:
        """The unit of a length of time, to follow a number."""
        return "" if self.clock.kind == "number" else " days"

    def _subset(self, kept: np.ndarray) -> "Panel":
        """Some observations, with the subjects, the grid and the design's columns of all."""
        rows = {name: getattr(self, name)[kept] for name in ("subject", "level", "row", "time", "x")}
        return replace(self, **rows, design=self.design and self.design.of_rows(kept))

    def _hiding(self, held: np.ndarray) -> "Panel":
        """All the observations, where the responses of the `held` ones are no lag of any."""
        if not self.design or not self.design.feedback:
            return self
        design = self.design.hiding(held)
        return replace(self, design=design, x=design.matrix(design.table, self.time))

    def _without(self, held: np.ndarray) -> "Panel":
        """The other observations, as if those had not been answered."""
        return self._hiding(held)._subset(~held)

    @property
    def _transient(self) -> np.ndarray:
        """The positions of the levels that do not absorb."""
        return np.delete(np.arange(len(self.levels)), self.absorbing)

    @cached_property
    def _living(self) -> "Panel":
        """The observations at those levels, as a panel with no others."""
        if not self.absorbing:
            return self
        part, levels = self._subset(np.isin(self.level, self._transient)), self._transient
        labels = tuple(self.levels[place] for place in levels)
        return replace(part, levels=labels, level=np.searchsorted(levels, part.level), absorbing=())

    def __repr__(self) -> str:
        first, last = self.clock.labels(np.array([self.time.min(), self.time.max()])).astype(str)
        counts = np.bincount(self.level, minlength=len(self.levels))
        levels = " < ".join(f"{label} ({n:,})" for label, n in zip(self.levels, counts, strict=True))
        times = f"{count(len(np.unique(self.time)), 'time')} in {self.columns['time']!r}, {first} to {last}"
        times += " from each subject's start" if self.origin else ""
        times += f" ({self.clock.zone})" if self.clock.zone else ""
        if self.largest_shift > 0:
            times += (
                f", moved by at most {self.largest_shift:.3g}{self.time_unit} "
                f"to a grid of {count(len(self.grid), 'point')}"
            ) + " (a fit takes as many as it needs)" * self.has_free_grid
        trials = f", as successes out of {self.columns['trials']!r}" if "trials" in self.columns else ""
        absorbing = ", ".join(f"{self.levels[k]} ({count(counts[k], 'subject')})" for k in self.absorbing)
        return "\n".join(
            [
                f"Responses  {len(self.level):,} in {self.columns['response']!r}{trials}",
                f"Levels     {levels}",
                *([f"Absorbing  {absorbing}"] if absorbing else []),
                f"Subjects   {len(self.subjects):,} in {self.columns['subject']!r}",
                *([f"Clusters   {self.clusters}"] if self.clusters else []),
                f"Times      {times}",
                *([f"Effects    {self.design}"] if self.design else []),
                *(f"Note       {note}" for note in self.notes),
            ]
        )
