"""Several items with their data, models and priors: what a joint fit remembers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from jaxtyping import Int

from lfpt._util.messages import DataError, listing
from lfpt.data.panel import Panel
from lfpt.models.joint_prior import factor_count
from lfpt.models.model import build_model
from lfpt.models.parts import Quantity
from lfpt.models.specification import Specification, specify


def prefix(place: int) -> str:
    """What the names of an item's sites begin with."""
    return f"item_{place}_"


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedPart(Specification):
    """Stands for what no item has, to whatever labels and judges a specification's quantities."""

    names: tuple[str, ...]

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """The loadings are known only up to a rotation, so they need not converge."""
        pairs = {"pair": np.array([*map(", ".join, combinations(self.names, 2))], object)}
        names = np.array(self.names, object)
        return {
            "between": Quantity(("pair",), pairs),
            "within": Quantity(("pair",), pairs),
            "level_covariance": Quantity(("item", "other"), {"item": names, "other": names}, None),
            "loadings": Quantity(("item", "factor"), {"item": names}, None),
        }


@dataclass(frozen=True, eq=False)
class JointSpecification:
    """Each item's specification, by its response's name. A *prompt* is a row of the data with any answer."""

    items: Mapping[str, Specification]

    @property
    def panels(self) -> list[Panel]:
        """The items' data. They have the same subjects."""
        return [each.panel for each in self.items.values()]

    @property
    def n_factors(self) -> int:
        """Those of each prompt."""
        return factor_count(len(self.items))

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each item with each later one."""
        return list(combinations(self.items, 2))

    @property
    def prompts(self) -> Int[np.ndarray, " prompt"]:
        """Their positions in the source, by subject and time."""
        return self.pooled.panel.row

    @cached_property
    def pooled(self) -> Specification:
        """One with an observation for each prompt. It serves to choose a grid."""
        names, first = ("row", "time", "subject", "level"), next(iter(self.items.values()))
        rows = {name: np.concatenate([getattr(each, name) for each in self.panels]) for name in names}
        kept = np.unique(rows["row"], return_index=True)[1]
        kept = kept[np.lexsort((rows["time"][kept], rows["subject"][kept]))]
        own: Any = {name: x[kept] for name, x in rows.items()}
        panel = replace(first.panel, **own, design=None, x=np.empty((len(kept), 0)))
        terms = tuple(term for term in first.model.terms if term.is_trend)
        return Specification(panel=panel, model=replace(first.model, terms=terms), priors={}, chosen=())

    def prompt_of(self, panel: Panel) -> Int[np.ndarray, " observation"]:
        """The position among those of each of an item's observations."""
        order = np.argsort(self.prompts)
        return order[np.searchsorted(self.prompts, panel.row, sorter=order)]

    @cached_property
    def shared_part(self) -> SharedPart:
        """It has the first item's data."""
        first = next(iter(self.items.values()))
        return SharedPart(panel=first.panel, model=first.model, priors={}, chosen=(), names=tuple(self.items))

    @property
    def quantities(self) -> list[str]:
        """The names of all the sites that a fit keeps."""
        own = [prefix(j) + name for j, each in enumerate(self.items.values()) for name in each.quantities]
        return [*self.shared_part.quantities, *own]

    def of_item(self, name: str, sites: Mapping[str, Any]) -> dict[str, Any]:
        """An item's part of those, under its own names."""
        start = prefix(list(self.items).index(name))
        return {each: sites[start + each] for each in self.items[name].quantities}

    def on(self, grid: np.ndarray) -> Self:
        """The same with one grid for all."""
        panels = {name: replace(x.panel, grid=grid, has_free_grid=False) for name, x in self.items.items()}
        return replace(self, items={name: replace(x, panel=panels[name]) for name, x in self.items.items()})


def specify_items(panels: Any, priors: Any = None) -> JointSpecification:
    """Give each item its model, and complete the user's priors."""
    _check(panels)
    item, items = (len(panels), factor_count(len(panels))), {}
    for name, panel in panels.items():
        model = build_model(panel, trend="learned", family="cumulative", item=item)
        items[name] = specify(panel, model, priors)
    return JointSpecification(items)


def _check(panels: Any) -> None:
    if not (isinstance(panels, Mapping) and all(isinstance(each, Panel) for each in panels.values())):
        raise DataError(f"Expected a Panel for each item, by name; got {type(panels).__name__}.")
    if len(panels) < 2:
        raise DataError(f"A joint model needs two items or more; got {len(panels)}. For one, use lfpt.fit.")
    (first_name, first), *_ = panels.items()
    for name, panel in panels.items():
        if panel.absorbing or "trials" in panel.columns or (panel.design and panel.design.unknowns):
            raise DataError(
                f'{name!r} was read with absorbing=, trials= or missing_covariates="impute", which a joint '
                "model does not take."
            )
        _, one, other = np.intersect1d(first.row, panel.row, return_indices=True)
        is_alike = panel.subjects.equals(first.subjects) and len(np.unique(panel.row)) == len(panel.row)
        if not is_alike or any(
            np.any(getattr(first, role)[one] != getattr(panel, role)[other]) for role in ("subject", "time")
        ):
            raise DataError(
                f"{listing([first_name, name])} differ in their rows' subjects or times. Read all the items "
                "from one table, with a row for each prompt, and with the same options."
            )
