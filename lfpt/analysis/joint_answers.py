"""What the figures and the report ask of a joint fit."""

from typing import Any, Protocol

import pandas as pd

from lfpt._util.messages import DataError
from lfpt.analysis.answers import Answers
from lfpt.analysis.associations import Association
from lfpt.posterior.joint_draws import JointPosterior


class JointAnswers(Protocol):
    """A `lfpt.JointFit`."""

    _posterior: JointPosterior

    def __getitem__(self, item: str) -> Answers: ...

    @property
    def responses(self) -> list[str]:
        """The items' names."""

    @property
    def converged(self) -> bool:
        """Whether all of it has."""

    def associations(self, kind: Association = ..., *, prob: float = ...) -> pd.DataFrame:
        """A row for each pair of items."""

    def network(self, *, prob: float = ...) -> pd.DataFrame:
        """A row for each lag in each item."""


def require_joint(joint: Any) -> None:
    """Refuse anything else."""
    if not isinstance(getattr(joint, "_posterior", None), JointPosterior):
        raise DataError(f"Expected the result of lfpt.fit_joint; got {type(joint).__name__}.")
