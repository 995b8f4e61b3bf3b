"""The two programs of a call on a thread: from this process, from the disk, or else compiled.

They take the data's leaves and a state's named arrays, so that nothing need be traced to call them.
"""

from functools import cached_property, lru_cache
from typing import Any

import jax
from jax.stages import Compiled

from lfpt.models.model_data import ModelData
from lfpt.runtime import executables, jitted, snapshot
from lfpt.runtime.snapshot import Arrays

# The shapes of data whose programs a process holds.
MOST_HELD = 64


class Programs:
    """For data of one structure and shape, on one device."""

    def __init__(self, structure: Any, shapes: tuple[Any, ...], plan: jitted.Plan, device: Any) -> None:
        self._structure, self._plan, self._device = structure, plan, device
        self._leaves = [jax.ShapeDtypeStruct(*each) for each in shapes]
        self._key = executables.key_of(structure, shapes, plan)

    @cached_property
    def start(self) -> Compiled:
        """From the leaves, a seed, the call's number and the length of warm-up, to a state."""

        def start(leaves: list[Any], *numbers: Any) -> Arrays:
            return snapshot.named_arrays(jitted.start(self._data(leaves), *numbers, self._plan))

        return executables.kept(self._key, self._device, start, self._leaves, 0, 0, 0)

    @cached_property
    def advance(self) -> Compiled:
        """From the leaves and a state, to the next state and the values on the way."""

        def advance(leaves: list[Any], state: Arrays) -> tuple[Arrays, Any]:
            return jitted.advance_arrays(self._data(leaves), state, self._plan)

        return executables.kept(self._key, self._device, advance, self._leaves, self.state)

    @property
    def state(self) -> Arrays:
        """Its shapes alone, so that fresh and restored states share a compilation."""
        return {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in self.start.out_info.items()}

    def _data(self, leaves: list[Any]) -> ModelData:
        return jax.tree.unflatten(self._structure, leaves)


def programs_for(data: ModelData, plan: jitted.Plan) -> Programs:
    """The data must be on their device."""
    leaves, structure = jax.tree.flatten(data)
    shapes = tuple((x.shape, x.dtype.name) for x in leaves)
    return _held(executables.settings(), structure, shapes, plan, leaves[0].device)


@lru_cache(MOST_HELD)
def _held(_: str, *inputs: Any) -> Programs:
    return Programs(*inputs)


def drop_held() -> None:
    """A run that is under way keeps its own."""
    _held.cache_clear()
