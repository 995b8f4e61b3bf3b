"""All the chains, a block of iterations at a time. Each chain of each unlinked process is a call."""

from collections.abc import Generator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from lfpt.inference.samplers import Sampler
from lfpt.models import absorbing
from lfpt.models.model_data import Layout, ModelData
from lfpt.runtime import hardware
from lfpt.runtime.held_code import make_room
from lfpt.runtime.jitted import Plan
from lfpt.runtime.mesh import OnMesh
from lfpt.runtime.snapshot import Snapshot
from lfpt.runtime.store import SUBJECT_AXES, Values
from lfpt.runtime.threads import OnThreads

LONGEST_BLOCK = 50
# One call's work, in cells of subjects by times: under a tenth of a second of a CPU core. That keeps a block
# small in memory, the progress bar moving, and checkpoints close together.
BLOCK_CELLS = 125_000
# An iteration of NUTS does about this many times the work of a sweep.
NUTS_COST = 20


class Block(NamedTuple):
    """Consecutive iterations of every chain, the time that they took, and the calls' states before them."""

    values: Values
    length: int
    seconds: float
    before: Any


class Chains:
    """The calls that advance a sampler's chains, on threads or on a mesh of devices. Needs double precision.

    Parts of one data set share a compilation if given its `layout`.
    """

    def __init__(
        self,
        sampler: Sampler,
        data: ModelData,
        chains: int,
        warmup: int,
        mesh: np.ndarray | None = None,
        layout: Layout | None = None,
    ) -> None:
        self.sampler, self.data, self.count, self.warmup = sampler, data, chains, warmup
        self._mesh = mesh
        parts, work = self._divided(layout, 1 if mesh is None else mesh.shape[1])
        work *= 1 if sampler.is_sweep else NUTS_COST
        self._length, self._n_parts = int(np.clip(BLOCK_CELLS // work, 2, LONGEST_BLOCK)), len(parts)
        plan = Plan(sampler, None if sampler.is_sweep else warmup, self._length)
        make_room()
        self._calls: OnThreads | OnMesh = (
            OnThreads([whole for (whole,) in parts], chains, warmup, plan)
            if mesh is None
            else OnMesh(parts, chains, warmup, plan, hardware.needed_rows(mesh, chains * len(parts)))
        )

    def require_agreement(self, facts: dict[str, Any]) -> None:
        """Refuse to go on if processes that share these chains differ in any of these."""
        hardware.require_agreement(self._mesh, facts)

    def start(self, seed: int) -> Any:
        """The calls' states before warm-up."""
        return self._calls.start(seed)

    def snapshot(self, states: Any, skip: int) -> Snapshot:
        """A copy of such states."""
        return Snapshot(self._calls.saved(states), skip)

    def restore(self, snapshot: Snapshot) -> Any:
        """A snapshot's states, or None if they are for other shards or from another release's sampler."""
        return self._calls.restored(snapshot.arrays)

    def blocks(self, states: Any) -> Generator[Block, None, None]:
        """Yield blocks without end."""
        with closing(self._calls.run(states)) as source:
            for before, results, seconds in source:
                yield Block(self._joined(results), self._length, seconds, before)

    def _divided(self, layout: Layout | None, shards: int) -> tuple[list[list[Any]], int]:
        """One chain's data by call and shard, and the cells that a call works on.

        Those go by its own shape alone, so that other numbers of chains and stages share its compilation.
        """
        data, parts = self.data, [[self.data]]
        if self.sampler.is_sweep:
            layout = layout.holding(data.layout(shards)) if layout else data.layout(shards)
            by_shard = (shard.packed(layout).separated() for shard in data.sharded(shards))
            parts = [*map(list, zip(*by_shard, strict=True))]
        one, n_times = parts[0][0], len(data.times)
        return parts, max(one.n_subjects * n_times, len(one.point), n_times**2) * len(one.seen)

    def _joined(self, results: list[Values]) -> Values:
        """Put the calls' values together. They come by chain, and within that by stage."""
        joined = {}
        for name in results[0]:
            values = np.stack([result[name] for result in results])
            if name.startswith(absorbing.PREFIX):  # Each stage's call has a chain of it.
                values = values[:: self._n_parts]
            elif self._n_parts > 1:
                values = np.moveaxis(values.reshape(-1, self._n_parts, *values.shape[1:]), 1, 2)
                if name in self.sampler.statistics:
                    values = values.any(axis=2) if values.dtype == bool else values.mean(axis=2)
            if name in SUBJECT_AXES:  # Shards may have been filled up.
                values = np.split(values, [self.data.n_subjects], SUBJECT_AXES[name])[0]
            joined[name] = values
        return joined
