"""The chains of a joint model, and the memory that they take. Each chain is one call."""

from typing import Any, cast

import numpy as np

from lfpt._util.memory import require_memory
from lfpt._util.messages import count
from lfpt.models.joint_data import JointData
from lfpt.models.joint_specification import JointSpecification
from lfpt.models.model_data import Layout
from lfpt.runtime import footprint, hardware
from lfpt.runtime.blocks import Chains
from lfpt.runtime.store import Run, Store, Values, curve_type


class JointChains(Chains):
    """Takes a `JointData`, and no shards."""

    def _divided(self, layout: Layout | None, shards: int) -> tuple[list[list[Any]], int]:
        data = cast(JointData, self.data)
        work = sum(max(x.n_subjects * len(x.times), len(x.point), len(x.times) ** 2) for x in data.items)
        return [[data.stacked() if self.sampler.is_sweep else data]], work

    def _joined(self, results: list[Values]) -> Values:
        """The items' curves have the precision that all of them together leave room for."""
        joined = super()._joined(results)
        curves = [name for name in joined if name.endswith("_Z")]
        kind = curve_type(sum(joined[name][0, 0].size for name in curves))
        return joined | {name: joined[name].astype(kind, copy=False) for name in curves}


def draw_bytes(spec: JointSpecification) -> int:
    """One stored draw of one chain."""
    cells = [len(panel.subjects) * len(panel.grid) for panel in spec.panels]
    apart = sum(map(footprint.draw_bytes, spec.items.values()))
    saved = sum(size * (curve_type(size).itemsize - curve_type(sum(cells)).itemsize) for size in cells)
    return apart - saved + 8 * len(cells) * (len(spec.panels[0].subjects) + 3 * len(cells))


def estimate(spec: JointSpecification, chains: int, draws: int | None, earlier: Run | None = None) -> float:
    """The most bytes that a run adds to this process. Items take turns to be swept, and to be judged."""
    stored, own = chains * Store.planned(draw_bytes(spec), chains, draws, earlier).capacity, []
    for each in spec.items.values():
        size = footprint.draw_bytes(each)
        store = chains * Store.planned(size, chains, draws).capacity * size
        own.append(footprint.estimate(each, chains, draws) - store)
    cells = sum(len(x.grid) * (len(x.subjects) + len(x.grid)) + 2 * len(spec.prompts) for x in spec.panels)
    arrays = chains * footprint.KEPT_ARRAYS + min(chains, hardware.cores()) * footprint.WORKING_ARRAYS
    return float(np.max(own)) + stored * draw_bytes(spec) + 8 * arrays * cells


def require_room(
    spec: JointSpecification, chains: int, draws: int | None, earlier: Run | None = None
) -> None:
    """Refuse a run that would not fit, and name what would help."""
    n_times, n_subjects = max(len(panel.grid) for panel in spec.panels), len(spec.panels[0].subjects)
    task = f"A fit of {len(spec.items)} items of {count(n_subjects, 'subject')} at {count(n_times, 'time')}"
    way = f"Take fewer items, a coarser grid= than {n_times:,} points, or fewer stored draws, with draws=."
    reserved = footprint.RESERVED_BYTES + footprint.RESERVED_PER_CORE * hardware.cores()
    require_memory(estimate(spec, chains, draws, earlier), task, way, reserved)
