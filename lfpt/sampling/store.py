"""Evenly thinned draws in bounded memory."""

import numpy as np

from lfpt.sampling.blocks import Values


class Store:
    """Keeps every `thinning`-th iteration. When full, it drops every other draw and thins twice as much."""

    def __init__(self, capacity: int, thinning: int = 1) -> None:
        self.capacity = capacity
        self.thinning = thinning
        self.iterations = 0
        self.size = 0
        self._arrays: Values = {}

    def add(self, values: Values, position: int) -> None:
        """Offer one iteration of a block."""
        if self.iterations % self.thinning == 0 and self.size == self.capacity:
            self._halve()
        if self.iterations % self.thinning == 0:
            for name, block in values.items():
                if name not in self._arrays:
                    self._arrays[name] = np.empty((len(block), self.capacity, *block.shape[2:]), block.dtype)
                self._arrays[name][:, self.size] = block[:, position]
            self.size += 1
        self.iterations += 1

    @property
    def values(self) -> Values:
        """Views of what is kept."""
        return {name: array[:, : self.size] for name, array in self._arrays.items()}

    def trim(self) -> None:
        """Give back the room that was not used."""
        self._arrays = {name: np.ascontiguousarray(array) for name, array in self.values.items()}
        self.capacity = self.size

    def _halve(self) -> None:
        self.size = (self.size + 1) // 2
        self.thinning *= 2
        for array in self._arrays.values():
            for place in range(1, self.size):  # One draw at a time: a slice would be copied whole.
                array[:, place] = array[:, 2 * place]
