"""All that a joint fit knows."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from jaxtyping import Float

from lfpt.models.joint_specification import JointSpecification, prefix
from lfpt.models.specification import Specification
from lfpt.posterior.draws import Posterior, Settings
from lfpt.runtime.snapshot import Snapshot
from lfpt.runtime.store import Run, Values


@dataclass(frozen=True, eq=False)
class JointPosterior(JointSpecification):
    """Each item's posterior with the others integrated out, and the draws that are `shared`."""

    items: Mapping[str, Posterior]
    shared: Values
    snapshot: Snapshot | None = None

    @classmethod
    def of(cls, spec: JointSpecification, run: Run, settings: Settings) -> Self:
        """From a run's values, where a sweep has statistics by item."""
        statistics, items = {name: run.values[name] for name in run.values.keys() - {*spec.quantities}}, {}
        for place, (name, each) in enumerate(spec.items.items()):
            items[name] = Posterior(
                **{field.name: getattr(each, field.name) for field in fields(Specification)},
                settings=settings,
                draws=spec.of_item(name, run.values),
                statistics={k: x[..., place] if x.ndim > 2 else x for k, x in sorted(statistics.items())},
            )
        return cls(items, {name: run.values[name] for name in spec.shared_part.quantities}, run.snapshot)

    def run(self, is_sweep: bool) -> Run:
        """The way back."""
        values, settings, items = dict(self.shared), self.settings, list(self.items.values())
        for place, each in enumerate(items):
            values |= {prefix(place) + name: x for name, x in each.draws.items()}
        for name, x in self.first.statistics.items():
            values[name] = np.stack([each.statistics[name] for each in items], axis=-1) if is_sweep else x
        return Run(values, settings.iterations, settings.thinning, settings.seconds, self.snapshot)

    @property
    def first(self) -> Posterior:
        """An item, whose `shape` is that of all."""
        return next(iter(self.items.values()))

    @property
    def settings(self) -> Settings:
        """How the chains were run."""
        return self.first.settings

    def thinned(self, most: int) -> Self:
        """At most so many samples, evenly spread and the same for all the items, as one chain."""
        step = -(-len(self.first.samples()) // most)

        def thin(draws: Values) -> Values:
            return {name: x.reshape(-1, *x.shape[2:])[None, ::step] for name, x in draws.items()}

        items = {name: replace(x, draws=thin(x.draws), statistics={}) for name, x in self.items.items()}
        return replace(self, items=items, shared=thin(self.shared))

    def by_sample(self, name: str) -> Float[np.ndarray, "sample ..."]:
        """A shared quantity with its chains joined."""
        return self.shared[name].reshape(-1, *self.shared[name].shape[2:])
