"""`lag(response)`: rows of the design for a previous response that is simulated, and not known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lfpt.data.derivation import ABSENT, AVERAGE, PRESENT, Derivation, earlier
from lfpt.data.parsing.derived import Derived, hidden
from lfpt.data.settings import canonical

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


@dataclass(frozen=True, eq=False)
class Feedback:
    """The lagged response of a design, whose observations are at `place` in the schedule."""

    derivation: Derivation
    place: Int[np.ndarray, " observation"]
    matrix: Callable[[pd.DataFrame, np.ndarray], np.ndarray]

    earlier = staticmethod(earlier)

    @property
    def lag(self) -> Derived:
        """The call. If there are several, they reach equally far."""
        return self.derivation.lags[self.derivation.feedback[0]]

    @property
    def bound(self) -> float:
        """The longest gap that is one step."""
        return self.derivation.reach(self.lag)

    @property
    def step(self) -> float:
        """The median gap."""
        return self.derivation.schedule.step

    @cached_property
    def previous(self) -> Int[np.ndarray, " observation"]:
        """The row of the schedule whose response each lags on, or -1. It need not be an observation."""
        lag, schedule = self.lag, self.derivation.schedule
        return self.derivation.sources(lag, schedule, self.derivation.argument(lag, schedule))[self.place]

    @property
    def total(self) -> Float[np.ndarray, " observation"]:
        """The sum of the subject's `centred` levels at earlier times."""
        return self.derivation.past(self.lag, self.derivation.schedule)[0][self.place]

    @property
    def count(self) -> Float[np.ndarray, " observation"]:
        """How many those are."""
        return self.derivation.past(self.lag, self.derivation.schedule)[1][self.place]

    def centred(self, level: np.ndarray) -> np.ndarray:
        """What a response adds to the total that `earlier` takes."""
        return level - (len(self.derivation.context.levels) - 1) / 2

    def is_set(self, setting: Any) -> bool:
        """Whether an `at=` fixes the lag."""
        return set(self.derivation.feedback) <= set(canonical(setting or {}, self.derivation))

    def variants(
        self, table: pd.DataFrame, times: np.ndarray, has_lag: Bool[np.ndarray, " row"]
    ) -> tuple[Float[np.ndarray, "row level design"], Float[np.ndarray, "row design"]]:
        """Rows of the design for each previous level, with `earlier` at 0, and their rise for a unit of it.

        Where `has_lag` is not as the table has it, the other lags follow, but for those that `at=` has set.
        """
        derivation, size = self.derivation, len(self.derivation.context.levels)
        has_lag = np.broadcast_to(has_lag, len(table))
        # One copy of the rows for each level, and one more in which `earlier` is 1.
        rows, copy = np.tile(np.arange(len(table)), size + 1), np.arange(size + 1).repeat(len(table))
        table, has = table.iloc[rows].reset_index(drop=True), has_lag[rows]
        differs = has != (table[hidden("state", self.lag.name)].to_numpy() != ABSENT)
        for name in (name for name in derivation.lags if hidden("set", name) not in table):
            state = hidden("state", name)
            if name in derivation.feedback:
                table[name] = derivation.typed(name, 1.0 * (copy % size), nearest=True)
                table[state], table[hidden("usual", name)] = PRESENT, 1.0 * (copy == size)
                table = derivation.without(table, name, ~has)
            else:
                table[state] = np.where(differs & (table[state] == ABSENT), AVERAGE, table[state])
                table = derivation.without(table, name, differs & ~has)
        x = self.matrix(table, np.asarray(times)[rows])
        x = x.reshape(size + 1, len(has_lag), x.shape[1])
        return x[:-1].transpose(1, 0, 2), np.where(has_lag[:, None], 0.0, x[-1] - x[0])
