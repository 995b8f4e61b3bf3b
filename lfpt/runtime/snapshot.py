"""Where the chains stand, as plain arrays, so that a run can go on from there in another process."""

import io
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import random

Arrays = dict[str, Any]
# The parts of a state's paths that files spell in another way. A rename in the samplers needs an entry here.
SAVED_NAMES = {
    ".adaptation[": ".walks[",
    "'subject_hmc'": "'glide'",
    "'joint_hmc'": "'trajectory'",
    "'interweave_hyper'": "'roughness'",
    "'expand_logits'": "'stretch'",
    ".surrogate.": ".stand_in.",
}


@dataclass(frozen=True)
class Snapshot:
    """The sampler's states by name, each with a leading axis over the calls and, within those, the shards.

    The next `skip` iterations from there are warm-up, or are stored already.
    """

    arrays: Arrays
    skip: int

    def to_bytes(self) -> np.ndarray:
        """An uncompressed `.npz` archive."""
        file = io.BytesIO()
        names = np.array(list(self.arrays), str)
        np.savez(file, *self.arrays.values(), names=names, skip=self.skip)
        return np.frombuffer(file.getvalue(), np.uint8)

    @classmethod
    def from_bytes(cls, raw: np.ndarray) -> "Snapshot":
        """The way back. Nothing in the archive is run."""
        with np.load(io.BytesIO(raw.tobytes()), allow_pickle=False) as archive:
            arrays = {str(name): archive[f"arr_{place}"] for place, name in enumerate(archive["names"])}
            return cls(arrays, int(archive["skip"]))


def named_arrays(state: Any) -> Arrays:
    """The leaves of one state by their paths, with keys as plain numbers."""
    return {name: random.key_data(x) if _is_key(x) else x for name, x in _leaves(state).items()}


def state_from(arrays: Arrays, like: Any) -> Any:
    """The way back, given the shapes of a state."""
    leaves = [
        random.wrap_key_data(arrays[name], impl="threefry2x32") if _is_key(x) else arrays[name]
        for name, x in _leaves(like).items()
    ]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def stacked(trees: list[Any]) -> Any:
    """Trees of one shape as one tree of NumPy arrays, which lead with an axis over them."""
    return jax.tree.map(lambda *leaves: np.stack([*map(np.asarray, leaves)]), *trees)


def suits(arrays: Arrays, like: Arrays, count: int) -> bool:
    """Whether the arrays are so many states with these names, shapes and types."""
    found = {name: (x.shape, x.dtype) for name, x in arrays.items()}
    return found == {name: ((count, *x.shape), x.dtype) for name, x in like.items()}


def _leaves(state: Any) -> Arrays:
    return {_saved_name(jax.tree_util.keystr(path)): x for path, x in jax.tree.leaves_with_path(state)}


def _saved_name(path: str) -> str:
    for name, saved in SAVED_NAMES.items():
        path = path.replace(name, saved)
    return path


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
