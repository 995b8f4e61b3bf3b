"""All that a fit knows: what it saves, and what every answer is computed from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lfpt.data.panel import Panel
from lfpt.models.specification import Specification
from lfpt.sampling.cursor import Cursor
from lfpt.sampling.store import STORAGE_BYTES

# The dimensions of each quantity after chain, draw and, for separate stages, stage.
DIMENSIONS = {
    "mu": ("time",),
    "variance": ("time",),
    "Z": ("subject", "time"),
    "spline": ("basis",),
    "beta": ("covariate",),
    "effect": ("varying", "time"),
    "threshold": ("stage", "time"),
    "mu0_curve": ("time",),
    "curve_sd": ("curve",),
    "coefficients": ("coefficient",),
}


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
class Record(Specification):
    """A specification with its draws. Arrays lead with chain and draw, then stage if stages are separate."""

    settings: Settings
    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    # Where the chains stopped, unless the record is from a file that did not keep it.
    cursor: Cursor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of stored draws in each."""
        return self.draws["mu0"].shape[:2]

    def by_stage(self, name: str) -> np.ndarray:
        """A quantity by stage, sample and its own axes: chains joined, and one stage unless separate."""
        draws = self.draws[name].reshape(-1, *self.draws[name].shape[2:])
        return np.moveaxis(draws, 1, 0) if self.has_stages else draws[None]

    def samples(self, most: int | None = None) -> np.ndarray:
        """Positions on the sample axis: all, or at most this many, evenly spread."""
        size = self.shape[0] * self.shape[1]
        return np.linspace(0, size, min(size, most or size), endpoint=False).astype(int)

    def thinned(self, most: int) -> "Record":
        """The record of those samples alone, as one chain. A large one has every so many, and is no copy."""
        kept: Any = self.samples(most)
        if len(kept) == len(self.samples()):
            return self
        if self.draws["Z"].nbytes > STORAGE_BYTES:
            kept = np.s_[:: len(self.samples()) // most]
        draws = {name: x.reshape(-1, *x.shape[2:])[None, kept] for name, x in self.draws.items()}
        return replace(self, draws=draws, statistics={})

    def generator(self, purpose: str, *place: int) -> np.random.Generator:
        """Random numbers that are the same each time that they are asked for, and in a loaded fit."""
        return np.random.default_rng([self.settings.seed, *purpose.encode(), *place])


def dimensions(name: str, spec: Specification) -> tuple[str, ...]:
    """The dimensions of a quantity's draws."""
    return ("chain", "draw", *(["stage"] if spec.has_stages else []), *DIMENSIONS.get(name, ()))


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


def effect_labels(spec: Specification) -> dict[str, np.ndarray]:
    """The labels of the effects' dimensions."""
    design = spec.panel.design
    names = np.array(design.columns.names if design else [], object)
    varying = names[design.columns.varying] if design else names
    return {"covariate": names, "varying": varying, "curve": np.array(spec.terms.curves, object)}


def labelled_draws(draws: dict[str, Any], spec: Specification) -> xr.Dataset:
    """Draws of the model's quantities, labelled."""
    variables = {name: (dimensions(name, spec), x) for name, x in draws.items()}
    return labelled(variables, spec.panel, **effect_labels(spec))


def _uniform(labels: tuple[Any, ...]) -> np.ndarray:
    """Labels as an array of one type: text, if they mix text and numbers."""
    index = pd.Index(labels)
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) else np.array([*map(str, labels)], object)
