"""What a family, a term, a mean and a covariance have in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from lfpt.data.panel import Panel
from lfpt.models.distributions import Prior


class Quantity(NamedTuple):
    """How a fit keeps a site: its dimensions in one draw of one process, and labels that no panel has."""

    dims: tuple[str, ...] = ()
    labels: Mapping[str, Any] = {}
    # The entries along the first dimension that must converge, or None for none.
    monitored: slice | None = slice(None)
    # False for what all the processes have in common.
    is_by_process: bool = True


@dataclass(frozen=True)
class Part:
    """A part of a model. It holds no data, so that refits can keep it and compiled code can depend on it."""

    def priors(self, panel: Panel) -> dict[str, Prior]:
        """The default priors that it brings, by name."""
        return {}

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        """The sites that it adds to a fit, other than hyperparameters."""
        return {}

    def summary(self, panel: Panel) -> str:
        """Its few words in `print(fit)`."""
        return ""

    def methods(self, panel: Panel) -> str:
        """Its sentences in the methods of the report."""
        return ""
