"""Where the chains stand, as plain arrays, so that a run can go on from there in another process."""

import io
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import random


@dataclass(frozen=True)
class Cursor:
    """The sampler's states by name, each with a leading axis over the calls that make a block.

    The next `skip` iterations from there are warm-up, or are stored already.
    """

    arrays: dict[str, np.ndarray]
    skip: int

    @classmethod
    def of(cls, states: list[Any], skip: int) -> "Cursor":
        """Copy the states of all the calls."""
        named = [
            {name: np.asarray(_plain(leaf)) for name, leaf in _leaves(state).items()} for state in states
        ]
        return cls({name: np.stack([each[name] for each in named]) for name in named[0]}, skip)

    def states(self, like: Any, calls: int) -> list[Any] | None:
        """The way back, given the shapes of one state. None if they are those of another sampler."""
        leaves = _leaves(like)
        wanted = {name: jax.eval_shape(_plain, leaf) for name, leaf in leaves.items()}
        found = {name: (x.shape, x.dtype) for name, x in self.arrays.items()}
        if found != {name: ((calls, *x.shape), x.dtype) for name, x in wanted.items()}:
            return None

        def restored(name: str, call: int) -> Any:
            array = jax.device_put(self.arrays[name][call])
            return random.wrap_key_data(array, impl="threefry2x32") if _is_key(leaves[name]) else array

        structure = jax.tree.structure(like)
        return [jax.tree.unflatten(structure, [restored(name, k) for name in leaves]) for k in range(calls)]

    def to_bytes(self) -> np.ndarray:
        """An uncompressed `.npz` archive."""
        file = io.BytesIO()
        names = np.array(list(self.arrays), str)
        np.savez(file, *self.arrays.values(), names=names, skip=self.skip)
        return np.frombuffer(file.getvalue(), np.uint8)

    @classmethod
    def from_bytes(cls, raw: np.ndarray) -> "Cursor":
        """The way back. Nothing in the archive is run."""
        with np.load(io.BytesIO(raw.tobytes()), allow_pickle=False) as archive:
            arrays = {str(name): archive[f"arr_{place}"] for place, name in enumerate(archive["names"])}
            return cls(arrays, int(archive["skip"]))


def _leaves(state: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    return random.key_data(leaf) if _is_key(leaf) else leaf
