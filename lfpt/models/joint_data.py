"""Several items as one pytree: in a list for the model function, and in stacks for a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from lfpt.models.joint_specification import JointSpecification
from lfpt.models.model_data import STATIC, Layout, ModelData, model_data


class Prompts(NamedTuple):
    """Each prompt's subject, and the rows that its answers say yes and no at, or -1 for none."""

    subject: Int[Array, " prompt"]
    rows: Int[Array, "item 2 prompt"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointData:
    """A joint posterior to sample. Each item has its rows' `prompt` in `by_row`, and no level or factors.

    Once `stacked`, each of `items` holds all those of one shape, along a first axis, and has `prompts`.
    """

    items: tuple[ModelData, ...]
    n_prompts: int = field(metadata=STATIC)
    n_factors: int = field(metadata=STATIC)
    quantities: tuple[str, ...] = field(metadata=STATIC)
    prompts: Prompts | None = None
    # The positions among the user's items of those in each stack. A sweep takes the items in this order.
    members: tuple[tuple[int, ...], ...] = field(default=(), metadata=STATIC)

    @property
    def n_items(self) -> int:
        """Those of all stacks."""
        return sum(map(len, self.members)) or len(self.items)

    @property
    def n_subjects(self) -> int:
        """They are the same for all items."""
        return self.items[0].n_subjects

    def stacked(self) -> "JointData":
        """The same posterior for a sweep, which compiles once for each stack."""
        packed = [each.packed(self._layout(each)) for each in self.items]
        shapes = [(jax.tree.structure(each), [*map(np.shape, jax.tree.leaves(each))]) for each in packed]
        kinds = np.array([*map(shapes.index, shapes)])
        members = tuple(tuple(np.flatnonzero(kinds == kind).tolist()) for kind in np.unique(kinds))
        stacks = tuple(jax.tree.map(lambda *x: np.stack(x), *(packed[j] for j in own)) for own in members)
        prompts = self._prompts([packed[j] for own in members for j in own])
        return replace(self, items=stacks, prompts=prompts, members=members)

    def _layout(self, item: ModelData) -> Layout:
        """One that holds every item with the same family and grid."""
        alike = [x for x in self.items if (x.family, len(x.times)) == (item.family, len(item.times))]
        layouts = [each.layout() for each in alike]
        return Layout(max(each.size for each in layouts), all(each.is_table for each in layouts))

    def _prompts(self, packed: Sequence[ModelData]) -> Prompts:
        subject: Any = np.zeros(self.n_prompts, int)
        rows: Any = np.full((len(packed), 2, self.n_prompts), -1)
        for own, item in zip(rows, packed, strict=True):
            seen = np.flatnonzero(item.seen[0])
            prompt = item.by_row["prompt"][seen]
            own[1 - item.yes[0][seen], prompt], subject[prompt] = seen, item.subject[seen]
        return Prompts(subject, rows)


def joint_data(spec: JointSpecification) -> JointData:
    """Put each item on its grid, and tell its rows their prompts."""
    items = []
    for each in spec.items.values():
        data = model_data(each)
        prompt: Any = np.tile(spec.prompt_of(each.panel), each.family.n_stages)
        items.append(replace(data, by_row=data.by_row | {"prompt": prompt}))
    return JointData(tuple(items), len(spec.prompts), spec.n_factors, tuple(spec.quantities))
