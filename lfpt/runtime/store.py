"""Evenly thinned draws in bounded memory."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lfpt._util import large_arrays
from lfpt.runtime.snapshot import Snapshot

# Arrays by name, each with leading axes chain and iteration.
Values = dict[str, np.ndarray]

# Stored draws, over all chains. Thinning may leave half as many, which is still room for an ESS of 400.
MOST_STORED = 4_000
LEAST_STORED = 2_000
# R-hat cannot settle below 1.01 on much shorter chains than half of this, however many there are.
LEAST_STORED_PER_CHAIN = 500
STORAGE_BYTES = 2**30
# The quantities that have an axis over the subjects, and its place.
SUBJECT_AXES = {"Z": -2, "link_Z": -2, "stayer": -1, "slope": -2, "slope_white": -2, "link_slope_white": -2}


def curve_type(cells: int) -> np.dtype:
    """Single precision for subjects' curves that overfill the store. It errs far less than Psi's jitter."""
    return np.dtype(np.float32 if 8 * cells * LEAST_STORED > STORAGE_BYTES else np.float64)


@dataclass(frozen=True)
class Run:
    """What is stored, and where the chains stand. `iterations` and `seconds` count from warm-up's end."""

    values: Values
    iterations: int
    thinning: int
    seconds: float
    snapshot: Snapshot | None

    @property
    def size(self) -> int:
        """The stored draws of each chain."""
        return min((x.shape[1] for x in self.values.values()), default=0)


class Store:
    """Keeps every `thinning`-th iteration. When full, it drops every other draw and thins twice as much."""

    def __init__(self, capacity: int, thinning: int = 1) -> None:
        self.capacity = capacity
        self.thinning = thinning
        self.iterations = 0
        self.size = 0
        self._arrays: Values = {}

    @classmethod
    def planned(cls, draw_bytes: int, chains: int, draws: int | None, earlier: Run | None = None) -> "Store":
        """An empty store for so many iterations in all, or for a run until converged."""
        least = max(LEAST_STORED // chains, LEAST_STORED_PER_CHAIN)
        room = max(STORAGE_BYTES // (draw_bytes * chains), least)
        thinning = earlier.thinning if earlier else math.ceil((draws or 1) / room)
        wanted = max(MOST_STORED // chains, least) if draws is None else math.ceil(draws / thinning)
        return cls(max(min(room, wanted), earlier.size if earlier else 0), thinning)

    def fill(self, iterations: int, thinning: int, parts: Iterable[Values]) -> None:
        """Start from what a run has stored, which may come in consecutive parts."""
        self.iterations, self.thinning, size = iterations, thinning, -(-iterations // thinning)
        self.capacity = max(self.capacity, size)
        for part in filter(None, parts):
            stop = self.size + next(iter(part.values())).shape[1]
            for name, draws in part.items():
                self._array(name, draws, draws.dtype)[:, self.size : stop] = draws
                large_arrays.release(self._arrays[name])
            self.size = stop
        if self.size != size:
            raise ValueError("some draws are missing")

    def add(self, values: Values, position: int) -> None:
        """Offer one iteration of a block."""
        if self.iterations % self.thinning == 0 and self.size == self.capacity:
            self._halve()
        if self.iterations % self.thinning == 0:
            for name, block in values.items():
                kind = curve_type(block[0, 0].size) if name in SUBJECT_AXES else block.dtype
                self._array(name, block, kind)[:, self.size] = block[:, position]
                large_arrays.release(self._arrays[name])
            self.size += 1
        self.iterations += 1

    @property
    def values(self) -> Values:
        """Views of what is kept."""
        return {name: array[:, : self.size] for name, array in self._arrays.items()}

    def trim(self) -> None:
        """Close the gaps between the chains, in place: a copy would double the memory."""
        for name, array in self._arrays.items() if self.size < self.capacity else ():
            flat = array.reshape(-1, *array.shape[2:])
            for place in range(self.size, len(array) * self.size):
                flat[place] = array[divmod(place, self.size)]
                large_arrays.release(array)
            self._arrays[name] = flat[: len(array) * self.size].reshape(
                len(array), self.size, *flat.shape[1:]
            )
        self.capacity = self.size

    def _array(self, name: str, like: np.ndarray, kind: np.dtype) -> np.ndarray:
        if name not in self._arrays:
            # A statistic that an earlier release did not keep is zero for its draws.
            self._arrays[name] = large_arrays.zeros((len(like), self.capacity, *like.shape[2:]), kind)
        return self._arrays[name]

    def _halve(self) -> None:
        self.size = (self.size + 1) // 2
        self.thinning *= 2
        for array in self._arrays.values():
            for place in range(1, self.size):  # One draw at a time: a slice would be copied whole.
                array[:, place] = array[:, 2 * place]
                large_arrays.release(array)
