"""All that a fit knows: what it saves, and what every answer is computed from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lfpt.data.panel import Panel
from lfpt.models.families import Law
from lfpt.models.kernels import Kernel
from lfpt.models.priors import LEAST_VALUE, Priors, priors_from_laws
from lfpt.models.structures import NONPARAMETRIC, Structure

# The dimensions of each quantity after chain, draw and, for an ordinal response, stage.
DIMENSIONS = {"mu": ("time",), "variance": ("time",), "Z": ("subject", "time"), "spline": ("basis",)}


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
class Record:
    """The data, the model and the draws. Arrays lead with chain and draw, then stage if ordinal."""

    panel: Panel
    structure: Structure = NONPARAMETRIC
    kernel: Kernel
    # Every prior, defaults included, and the names of those that the user set.
    laws: dict[str, Law]
    chosen: tuple[str, ...]
    settings: Settings
    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of stored draws in each."""
        return self.draws["mu0"].shape[:2]

    @property
    def priors(self) -> Priors:
        """Every prior that can be set, defaults included."""
        return priors_from_laws({name: law for name, law in self.laws.items() if name in LEAST_VALUE})

    def by_stage(self, name: str) -> np.ndarray:
        """A quantity with the axes stage, sample and its own: chains joined, and one stage if binary."""
        draws = self.draws[name].reshape(-1, *self.draws[name].shape[2:])
        return np.moveaxis(draws, 1, 0) if self.panel.is_ordinal else draws[None]

    def samples(self, most: int | None = None) -> np.ndarray:
        """Positions on the sample axis: all, or at most this many, evenly spread."""
        size = self.shape[0] * self.shape[1]
        return np.linspace(0, size, min(size, most or size), endpoint=False).astype(int)

    def generator(self, purpose: str, *place: int) -> np.random.Generator:
        """Random numbers that are the same each time that they are asked for, and in a loaded fit."""
        return np.random.default_rng([self.settings.seed, *purpose.encode(), *place])


def dimensions(name: str, panel: Panel) -> tuple[str, ...]:
    """The dimensions of a quantity's draws."""
    return ("chain", "draw", *(["stage"] if panel.is_ordinal else []), *DIMENSIONS.get(name, ()))


def labelled(variables: Mapping[str, tuple[tuple[str, ...], Any]], panel: Panel, **labels: Any) -> xr.Dataset:
    """Name the axes of arrays, and give them the user's labels, or those in `labels`."""
    dataset = xr.Dataset(variables)
    labels = {
        "stage": _uniform(panel.levels)[:-1],
        "level": _uniform(panel.levels),
        "subject": panel.subjects.to_numpy(),
        "time": panel.clock.zoneless(panel.grid),
        "observation": panel.row,
    } | labels
    return dataset.assign_coords(
        {dim: labels.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()}
    )


def labelled_draws(draws: dict[str, Any], panel: Panel) -> xr.Dataset:
    """Draws of the model's quantities, labelled."""
    return labelled({name: (dimensions(name, panel), x) for name, x in draws.items()}, panel)


def _uniform(labels: tuple[Any, ...]) -> np.ndarray:
    """Labels as an array of one type: text, if they mix text and numbers."""
    index = pd.Index(labels)
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) else np.array([*map(str, labels)], object)
