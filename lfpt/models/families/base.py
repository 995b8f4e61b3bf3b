"""The interface of a family."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from lfpt.data.panel import Panel
from lfpt.models.cuts import Cuts
from lfpt.models.parts import Part
from lfpt.models.terms.base import Term


@dataclass(frozen=True)
class Family(Part, ABC):
    """A response as yes/no questions, the *stages*, whose probabilities multiply to the response's.

    A *process* is an independent set of curves and hyperparameters. Each stage has one, or all share one.
    """

    n_levels: int
    terms: ClassVar[tuple[Term, ...]] = ()
    # Whether the processes add a common curve to their own. See `models/link.py`.
    has_link: ClassVar[bool] = False
    # Whether each row's logit has an error of its own, with the variance `noise`.
    has_errors: ClassVar[bool] = True
    # Any thresholds that must stay in order, and so are no term.
    cuts: ClassVar[Cuts | None] = None
    # The time that `probabilities` takes with a variance, against that of independent stages.
    integral_cost: ClassVar[int] = 1
    # Options that would take less memory.
    savings: ClassVar[tuple[str, ...]] = ()

    @property
    def n_stages(self) -> int:
        """The logits of one response."""
        return self.n_levels - 1

    @property
    def n_processes(self) -> int:
        """The independent binary models."""
        return self.n_stages

    @property
    def n_runs(self) -> int:
        """The parts of a chain that a sweep can run apart."""
        return 1 if self.has_link else self.n_processes

    @property
    def stages_per_process(self) -> int:
        """The rows that one response gives each process."""
        return self.n_stages // self.n_processes

    @property
    def rows_per_process(self) -> int:
        """The most of those that a response is seen in."""
        seen = self.outcomes(np.arange(self.n_levels))[0]
        return int(seen.reshape(self.n_processes, -1, self.n_levels).sum(axis=1).max())

    @abstractmethod
    def outcomes(self, level: Int[Any, " row"]) -> tuple[Bool[Any, "stage row"], Bool[Any, "stage row"]]:
        """Whether each response is seen in each stage, and whether it is a yes. For NumPy and JAX alike."""

    @abstractmethod
    def distribution(self, logits: Float[Array, "stage row"]) -> dist.Distribution:
        """That of the responses' positions among the levels."""

    @abstractmethod
    def level_probabilities(
        self, mean: Float[np.ndarray, "stage *row"], variance: Float[np.ndarray, "#stage *#row"]
    ) -> Float[np.ndarray, "*row level"]:
        """Their expectations, if the stages' logits are independent normals."""

    @abstractmethod
    def positive_logit(self, panel: Panel) -> str:
        """What a higher logit makes more likely, in words."""

    def probabilities(
        self,
        mean: Float[np.ndarray, "stage *row"],
        noise: Float[np.ndarray, "process *#row"],
        variance: Float[np.ndarray, "process *row"] | None = None,
        common: Float[np.ndarray, "process *row"] | None = None,
    ) -> Float[np.ndarray, "*row level"]:
        """The same, for logits with an error of their own and, about `mean`, each process's normal curve.

        A family that has a link adds `common` times one standard normal to all the processes.
        """
        return self.level_probabilities(mean, noise if variance is None else variance + noise)

    def log_remainder(
        self, logits: Float[np.ndarray, "stage *row"], level: Int[np.ndarray, "*#row"]
    ) -> Float[np.ndarray, "*row"]:
        """What a response's log probability has besides its yes/no rows'. No shift of the logits moves it."""
        return np.zeros(logits.shape[1:])

    def cautions(self, panel: Panel) -> list[str]:
        """Warnings that this family may not suit the data."""
        return []
