"""All that a fit knows: what it saves, and what every answer is computed from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from lfpt.data.panel import Panel
from lfpt.models.specification import Specification
from lfpt.runtime.snapshot import Snapshot
from lfpt.runtime.store import STORAGE_BYTES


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

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of stored draws in each."""
        return self.draws["mu0"].shape[:2]

    def by_process(self, name: str) -> Float[np.ndarray, "process sample ..."]:
        """A quantity with its chains joined, and with an axis over the processes even if there is one."""
        own = self.draws[name].shape[2 + len(self.process_labels) :]
        return (
            self.draws[name]
            .reshape(self.shape[0] * self.shape[1], self.family.n_processes, *own)
            .swapaxes(0, 1)
        )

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
        if self.draws["Z"].nbytes > STORAGE_BYTES:
            kept = np.s_[:: len(self.samples()) // most]
        draws = {name: x.reshape(-1, *x.shape[2:])[None, kept] for name, x in self.draws.items()}
        return replace(self, draws=draws, statistics={})

    def generator(self, purpose: str, place: Sequence[int] = ()) -> np.random.Generator:
        """Random numbers that are the same each time that they are asked for, and in a loaded fit."""
        return np.random.default_rng([self.settings.seed, *purpose.encode(), *place])


def labelled(variables: Mapping[str, tuple[tuple[str, ...], Any]], panel: Panel, **labels: Any) -> xr.Dataset:
    """Name the axes of arrays, and give them the user's labels, or those in `labels`."""
    dataset = xr.Dataset(variables)
    labels = {
        "stage": _uniform(panel.levels)[:-1],
        "level": _uniform(panel.levels),
        "subject": panel.subjects.to_numpy(),
        "time": panel.clock.zoneless(panel.grid),
        # The trials of one row need labels of their own.
        "observation": np.arange(len(panel.row)) if "trials" in panel.columns else panel.row,
    } | labels
    return dataset.assign_coords(
        {dim: labels.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()}
    )


def labelled_draws(draws: dict[str, Any], spec: Specification) -> xr.Dataset:
    """Draws of the model's quantities, labelled."""
    lead, kept = ("chain", "draw", *spec.process_labels), spec.quantities
    labels = {dim: x for quantity in kept.values() for dim, x in quantity.labels.items()}
    return labelled({name: (lead + kept[name].dims, x) for name, x in draws.items()}, spec.panel, **labels)


def _uniform(labels: tuple[Any, ...]) -> np.ndarray:
    """Labels as an array of one type: text, if they mix text and numbers."""
    index = pd.Index(labels)
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) else np.array([*map(str, labels)], object)
