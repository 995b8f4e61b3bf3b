"""Probability curves for longitudinal yes/no and ordered responses. Start with `lfpt.fit`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lfpt import datasets, kernels, models, plots, simulate
    from lfpt._util.messages import DataError
    from lfpt.analysis.dropout import Dropout
    from lfpt.analysis.misfit import MisfitWarning
    from lfpt.api.comparing import Sensitivity, compare, sensitivity
    from lfpt.api.fitting import fit, load
    from lfpt.api.joint import JointFit, fit_joint
    from lfpt.api.many import Fits, fit_many
    from lfpt.api.results import Fit
    from lfpt.api.running import ConvergenceWarning
    from lfpt.api.validation import Validation, cross_validate
    from lfpt.data.panel import Panel
    from lfpt.data.reading import read
    from lfpt.inference.gibbs import GibbsKernel
    from lfpt.models.priors import Priors
    from lfpt.runtime.driver import SamplingError

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Dropout",
    "Fit",
    "Fits",
    "GibbsKernel",
    "JointFit",
    "MisfitWarning",
    "Panel",
    "Priors",
    "SamplingError",
    "Sensitivity",
    "Validation",
    "compare",
    "cross_validate",
    "datasets",
    "fit",
    "fit_joint",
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
    "ConvergenceWarning": "api.running",
    "DataError": "_util.messages",
    "Dropout": "analysis.dropout",
    "Fit": "api.results",
    "Fits": "api.many",
    "GibbsKernel": "inference.gibbs",
    "JointFit": "api.joint",
    "MisfitWarning": "analysis.misfit",
    "Panel": "data.panel",
    "Priors": "models.priors",
    "SamplingError": "runtime.driver",
    "Sensitivity": "api.comparing",
    "Validation": "api.validation",
    "compare": "api.comparing",
    "cross_validate": "api.validation",
    "fit": "api.fitting",
    "fit_joint": "api.joint",
    "fit_many": "api.many",
    "load": "api.fitting",
    "read": "data.reading",
    "sensitivity": "api.comparing",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("lfpt")
    if name not in __all__:
        raise AttributeError(f"module 'lfpt' has no attribute {name!r}")
    module = import_module(f"lfpt.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
