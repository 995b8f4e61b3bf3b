"""All that a fit knows: what it saves, and what every answer is computed from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from lfpt.data.panel import Panel
from lfpt.data.recipe import Recipe
from lfpt.models import absorbing, link
from lfpt.models.parts import Quantity
from lfpt.models.specification import Specification
from lfpt.models.stayers import Stayers, picked_kinds
from lfpt.runtime.snapshot import Snapshot
from lfpt.runtime.store import STORAGE_BYTES

if TYPE_CHECKING:
    import xarray as xr

ALL = slice(None)
# The site of the missing covariates, which a link and a hazard have in common with the processes.
IMPUTED = "imputed"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How the chains were run. `iterations` and `seconds` count from the end of warm-up."""

    sampler: str
    seed: int
    warmup: int
    iterations: int
    thinning: int
    seconds: float
    until_converged: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(Specification):
    """A specification with its draws. Arrays lead with chain and draw, then any `process_labels`."""

    settings: Settings
    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    # Where the chains stopped, unless this is from a file that did not keep it.
    snapshot: Snapshot | None = None
    # Sets the random numbers of a link or a hazard apart from those of the processes.
    stream: str = ""
    # Where the imputed values go on with those of later rows, what takes the place of the design's.
    recipe: Recipe | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of stored draws in each."""
        return next(iter(self.draws.values())).shape[:2]

    def by_process(self, name: str) -> Float[np.ndarray, "process sample ..."]:
        """A quantity with its chains joined, and with an axis over the processes even if there is one."""
        size, draws = self.shape[0] * self.shape[1], self.draws[name]
        if name == IMPUTED or not self.quantities.get(name, Quantity()).is_by_process:
            return np.broadcast_to(
                draws.reshape(size, *draws.shape[2:]), (self.family.n_processes, size, *draws.shape[2:])
            )
        own = draws.shape[2 + len(self.process_labels) :]
        return draws.reshape(size, self.family.n_processes, *own).swapaxes(0, 1)

    @cached_property
    def link(self) -> "Posterior | None":
        """Any link's draws, as those of a model with one process and a mean of zero."""
        if not self.family.has_link:
            return None
        draws = link.unprefixed(self.draws) | self._common_draws
        draws |= {"mu0": np.zeros(self.shape), "mu": np.zeros_like(draws["variance"])}
        priors = {name: self.priors[name] for name in ("mu0", *self.covariance_parameters)}
        return replace(self, model=self.model.link, priors=priors, draws=draws, stream=link.PREFIX)

    def _part(self, prefix: str, **fields: Any) -> Self:
        own = {k: x for k, x in self.draws.items() if k.startswith(absorbing.PREFIX) == bool(prefix)}
        draws = {name.removeprefix(prefix): x for name, x in own.items()} | self._common_draws
        return replace(self, **fields, draws=draws, stream=prefix)

    @property
    def _common_draws(self) -> dict[str, np.ndarray]:
        return {IMPUTED: self.draws[IMPUTED]} if IMPUTED in self.draws else {}

    @property
    def imputed(self) -> Float[np.ndarray, "sample cell"]:
        """The values of the covariates' missing cells. The fit must have some."""
        return self.by_process(IMPUTED)[0]

    @property
    def noise(self) -> Float[np.ndarray, "process sample"]:
        """The variance of each row's own error, which some families do without."""
        return self.by_process("noise") if "noise" in self.draws else np.zeros(self.by_process("mu0").shape)

    @property
    def stayer_shares(self) -> Float[np.ndarray, "sample 1 2"] | None:
        """The shares who always give the lowest level and the highest, if the model has any."""
        return self.by_process("stayer_share")[0, :, None] if self.model.stayers else None

    def shifts(self, subjects: Int[np.ndarray, " subject"]) -> Float[np.ndarray, "sample subject"]:
        """What being a stayer adds to these subjects' logits."""
        if stayers := self.model.stayers:
            return stayers.shift(self.by_process("stayer")[0][:, subjects])
        return np.zeros((1, 1))

    def new_shifts(self, uniform: Float[np.ndarray, "sample subject"], samples: Any = ALL) -> np.ndarray:
        """The same for new subjects, from uniform numbers. The model must have stayers."""
        shares = cast(np.ndarray, self.stayer_shares)[samples]
        return cast(Stayers, self.model.stayers).shift(picked_kinds(shares, uniform))

    def loaded(
        self, values: Float[np.ndarray, "1 sample ..."], power: int = 1, samples: Any = ALL
    ) -> np.ndarray:
        """What the link's values add to each process's: they times this power of the loading."""
        loading = self.by_process("loading")[:, samples] ** power
        return loading.reshape(*loading.shape, *[1] * (values.ndim - 2)) * values

    @property
    def hyper(self) -> dict[str, Float[np.ndarray, "process sample"]]:
        """Every hyperparameter."""
        return {name: self.by_process(name) for name in self.hyperparameters}

    def samples(self, most: int | None = None) -> Int[np.ndarray, " sample"]:
        """Positions on the sample axis: all, or at most this many, evenly spread."""
        size = self.shape[0] * self.shape[1]
        return np.linspace(0, size, min(size, most or size), endpoint=False).astype(int)

    def thinned(self, most: int) -> "Posterior":
        """Those samples alone, as one chain. A large posterior has every so many, and is no copy."""
        kept: Any = self.samples(most)
        if len(kept) == len(self.samples()):
            return self
        if self.has_curves and self.draws["Z"].nbytes > STORAGE_BYTES:
            kept = np.s_[:: len(self.samples()) // most]
        draws = {name: x.reshape(-1, *x.shape[2:])[None, kept] for name, x in self.draws.items()}
        return replace(self, draws=draws, statistics={})

    def generator(self, purpose: str, place: Sequence[int] = ()) -> np.random.Generator:
        """Random numbers that are the same each time that they are asked for, and in a loaded fit."""
        return np.random.default_rng([self.settings.seed, *(self.stream + purpose).encode(), *place])


def labelled(
    variables: Mapping[str, tuple[tuple[str, ...], Any]], panel: Panel, **labels: Any
) -> "xr.Dataset":
    """Name the axes of arrays, and give them the user's labels, or those in `labels`."""
    import xarray

    dataset = xarray.Dataset(variables)
    labels = {
        "stage": _uniform(panel._living.levels)[:-1],
        "level": _uniform(panel.levels),
        "subject": panel.subjects.to_numpy(),
        "time": panel.clock.zoneless(panel.grid),
        # The trials of one row need labels of their own.
        "observation": np.arange(len(panel.row)) if "trials" in panel.columns else panel.row,
    } | labels
    return dataset.assign_coords(
        {dim: labels.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()}
    )


def labelled_draws(draws: dict[str, Any], spec: Specification) -> "xr.Dataset":
    """Draws of the model's quantities, labelled."""
    kept = spec.quantities
    dims = {
        name: ("chain", "draw", *[*spec.process_labels] * x.is_by_process, *x.dims)
        for name, x in kept.items()
    }
    labels = {dim: x for quantity in kept.values() for dim, x in quantity.labels.items()}
    return labelled({name: (dims[name], x) for name, x in draws.items()}, spec.panel, **labels)


def _uniform(labels: tuple[Any, ...]) -> np.ndarray:
    """Labels as an array of one type: text, if they mix text and numbers."""
    index = pd.Index(labels)
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) else np.array([*map(str, labels)], object)
