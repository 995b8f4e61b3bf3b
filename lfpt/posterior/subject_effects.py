"""What a subject adds to a row's logit beside their curve: their own slopes, and an item's level.

It is the row's *loadings* times the subject's *scores*, which are standard normal over the population.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from lfpt.posterior.draws import ALL, Posterior
from lfpt.posterior.imputed_rows import DesignRows, under_imputations

# The mean covariates are those of this many rows at most.
USUAL_ROWS = 2_000

Loadings = Float[np.ndarray, "process sample row score"]
Scores = Float[np.ndarray, "#process sample #subject score"]


@dataclass(frozen=True)
class SubjectEffects:
    """Those of a posterior's processes. Any slopes' scores come first, and then any level's."""

    posterior: Posterior

    @classmethod
    def of(cls, posterior: Posterior) -> Self | None:
        """None, if the model has none. Linked stages have their link's, each times its loading."""
        return cls(posterior) if (posterior.link or posterior).slopes or posterior.model.item else None

    @property
    def is_common(self) -> bool:
        """Whether a subject has the same scores in all the processes. Otherwise they are independent."""
        return self.posterior.family.has_link

    @property
    def size(self) -> int:
        """The scores of one subject in one process."""
        return self._factor.shape[-1]

    @cached_property
    def scores(self) -> Scores:
        """The fitted subjects'."""
        holder = self._holder
        parts = [holder.by_process("slope_white")] if holder.slopes else []
        if holder.model.item:
            parts.append((holder.by_process("level") / holder.by_process("level_sd")[..., None])[..., None])
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def drawn(self, generator: np.random.Generator, n_samples: int, n_subjects: int) -> Scores:
        """The scores of new subjects."""
        return generator.standard_normal((self._holder.family.n_processes, n_samples, n_subjects, self.size))

    def loadings(self, x: DesignRows, samples: Any = ALL) -> Loadings:
        """Those of these rows."""
        return under_imputations(self.posterior, self._loadings, x, samples)

    def usual_loadings(self, times: Float[np.ndarray, " row"], samples: Any = ALL) -> Loadings:
        """Those at these times and the mean covariates. A term that reads the time follows it."""
        panel, design = self.posterior.panel, self.posterior.panel.design
        x = np.zeros((len(times), panel.x.shape[1]))
        if design and design.clocked and self._holder.slopes:
            size = min(len(design.table), USUAL_ROWS)
            table = design.table.iloc[np.linspace(0, len(design.table), size, endpoint=False).astype(int)]
            x = np.stack([design.averaged(design.matrix(table, np.full(size, time))) for time in times])
        return self.loadings(x, samples)

    def added(self, scores: Scores, x: DesignRows, samples: Any = ALL) -> np.ndarray:
        """To each process's logits of these rows, given each row's subject's scores."""
        return np.einsum("...k,...k", self.loadings(x, samples), scores)

    def _loadings(self, x: DesignRows, samples: Any) -> Loadings:
        slopes = self._holder.slopes
        columns = slopes.columns(self.posterior.panel, x) if slopes else np.ones((x.shape[-2], 1))
        return columns @ self._factor[:, samples]

    @property
    def _holder(self) -> Posterior:
        return self.posterior.link or self.posterior

    @cached_property
    def _factor(self) -> Float[np.ndarray, "process sample column score"]:
        """The loadings of a row's columns: a one, and then those that have slopes."""
        holder = self._holder
        factor = (
            holder.by_process("slope_loading") if holder.slopes else np.empty((*holder.noise.shape, 1, 0))
        )
        if holder.model.item:
            level = holder.by_process("level_sd")[..., None, None] * np.eye(factor.shape[-2], 1)
            factor = np.concatenate([factor, level], axis=-1)
        return self.posterior.loaded(factor) if self.is_common else factor
