"""A model with its data, in plain values: what a `Problem` is built from, and what a fit remembers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lfpt.data.messages import DataError
from lfpt.data.panel import Panel
from lfpt.models.families import Law
from lfpt.models.kernel_choice import choose_kernel
from lfpt.models.kernels import Kernel
from lfpt.models.priors import EFFECT_LAWS, Priors, chosen_laws, complete_laws, priors_from_laws
from lfpt.models.structures import NONPARAMETRIC, Structure
from lfpt.models.terms import Terms

CURVES = ("mu", "variance", "Z")


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """The data, the model and its priors."""

    panel: Panel
    structure: Structure = NONPARAMETRIC
    kernel: Kernel
    # Every prior, defaults included, and the names of those that the user set.
    laws: dict[str, Law]
    chosen: tuple[str, ...]

    @cached_property
    def terms(self) -> Terms:
        """The layout of the effects, the thresholds and the trend."""
        return Terms(self.panel, self.structure)

    @property
    def has_stages(self) -> bool:
        """Whether each stage has parameters of its own, which then have a stage axis."""
        return self.panel.is_ordinal and not self.structure.is_shared

    @property
    def n_processes(self) -> int:
        """The number of independent binary models."""
        return len(self.panel.levels) - 1 if self.has_stages else 1

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        """Every scalar parameter of one of them."""
        return tuple(name for name in self.laws if name not in EFFECT_LAWS)

    @property
    def quantities(self) -> tuple[str, ...]:
        """The sites that a fit keeps."""
        names = [*self.hyperparameters, *CURVES, *["spline"] * (not self.structure.has_kernel)]
        if self.terms.pieces:
            names += [*self.terms.outputs(), *["curve_sd"] * bool(self.terms.curves), "coefficients"]
        return tuple(names)

    @property
    def priors(self) -> Priors:
        """Every prior that can be set, defaults included."""
        fixed = () if self.structure.has_kernel else ("trend", "spline_variance")
        return priors_from_laws({name: law for name, law in self.laws.items() if name not in fixed})


def specify(panel: Any, priors: Any, kernel: Any, structure: Structure = NONPARAMETRIC) -> Specification:
    """Check the options, and complete the kernel and the priors."""
    if not isinstance(panel, Panel):
        raise DataError(f"Expected a Panel, as lfpt.read gives; got {type(panel).__name__}.")
    if kernel is not None and not structure.has_kernel:
        raise DataError(f"The {structure.name} model has no kernel. Leave kernel= out.")
    structure, kernel = structure.for_levels(len(panel.levels)), choose_kernel(kernel, panel)
    laws, given = complete_laws(priors, panel.window, structure, kernel), chosen_laws(priors or Priors())
    used = {"effect": panel.design, "curve_sd": Terms(panel, structure).curves}
    laws |= {name: given.get(name, law) for name, law in EFFECT_LAWS.items() if used[name]}
    chosen = tuple(name for name in given if name in laws)
    return Specification(panel=panel, structure=structure, kernel=kernel, laws=laws, chosen=chosen)
