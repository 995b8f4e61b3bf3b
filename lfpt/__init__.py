"""Probability curves for longitudinal yes/no and ordered responses. Start with `lfpt.fit`."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lfpt import datasets, kernels, models, plots, simulate
    from lfpt.comparing import Sensitivity, compare, sensitivity
    from lfpt.data.messages import DataError
    from lfpt.data.panel import Panel
    from lfpt.data.reading import read
    from lfpt.fitting import fit, load
    from lfpt.many import Fits, fit_many
    from lfpt.models.priors import Priors
    from lfpt.results import Fit
    from lfpt.running import ConvergenceWarning
    from lfpt.sampling.driver import SamplingError
    from lfpt.sampling.gibbs import GibbsKernel
    from lfpt.validation import Validation, cross_validate

__version__ = version("lfpt")
__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "Fits",
    "GibbsKernel",
    "Panel",
    "Priors",
    "SamplingError",
    "Sensitivity",
    "Validation",
    "compare",
    "cross_validate",
    "datasets",
    "fit",
    "fit_many",
    "kernels",
    "load",
    "models",
    "plots",
    "read",
    "sensitivity",
    "simulate",
]

# Names are imported on first use, so that reading data and the command line's help do not wait for JAX.
_HOMES = {
    "ConvergenceWarning": "running",
    "DataError": "data.messages",
    "Fit": "results",
    "Fits": "many",
    "GibbsKernel": "sampling.gibbs",
    "Panel": "data.panel",
    "Priors": "models.priors",
    "SamplingError": "sampling.driver",
    "Sensitivity": "comparing",
    "Validation": "validation",
    "compare": "comparing",
    "cross_validate": "validation",
    "fit": "fitting",
    "fit_many": "many",
    "load": "fitting",
    "read": "data.reading",
    "sensitivity": "comparing",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'lfpt' has no attribute {name!r}")
    module = import_module(f"lfpt.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
