"""The option `kernel=`: kernels as text, and the checks that a user's own must pass."""

import re
from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import numpy as np
import numpyro.distributions as dist

from lfpt._util.messages import DataError, listing
from lfpt.data.panel import Panel
from lfpt.data.parsing.labels import label_from_text
from lfpt.models import kernels
from lfpt.models.distributions import Prior
from lfpt.models.kernels import Kernel, Periodic, psi_matrix

BUILT_IN = (
    kernels.Matern12,
    kernels.Matern32,
    kernels.Matern52,
    kernels.SquaredExponential,
    kernels.TwoLengths,
    kernels.Constant,
    kernels.Nonstationary,
    Periodic,
)
# Names that the rest of the model, or its results, have taken.
TAKEN = re.compile(
    "mu0|sigma2|nu|noise|mu|variance|Z|beta|effect|threshold|curve_sd|mu0_curve|coefficients|trend|spline|"
    "spline_variance|response|chain|draw|stage|subject|time|level|covariate|varying|curve|kernel"
)
# And those that learned curves and linked stages take.
ALSO_TAKEN = re.compile(
    r"loading|link_\w+|stayer\w*|always|height|urge|scale|scale_share|scale_sd|event|event_sd|function"
)
TERM = re.compile(r"\s*(\w+)\s*(?:\(\s*(?:period\s*=)?(.*)\))?\s*")


@dataclass(frozen=True, eq=False, repr=False)
class Absent(Kernel):
    """Stands for a user's own kernel in a loaded fit: a file holds no code."""

    text: str
    description: dict[str, Any]

    def correlation(self, first: Any, second: Any, /, **parameters: Any) -> NoReturn:
        raise DataError(f"This needs the fit's own kernel: open it with lfpt.load(path, kernel={self.text}).")

    def priors(self, window: float) -> dict[str, dist.Distribution]:
        return {name: dist.Normal() for name in self.description["parameters"]}

    def __repr__(self) -> str:
        return self.text


def choose_kernel(option: Any, panel: Panel) -> Kernel:
    """The kernel, fitted to the panel's times and checked on its grid."""
    kernel = parse_kernel(option) if isinstance(option, str) else option
    if not isinstance(kernel, Kernel):
        raise DataError(f"kernel= must be a kernel, such as lfpt.kernels.Matern52(); got {kernel!r}.")
    kernel = kernel._on(panel)
    if not is_built_in(kernel):
        _check_own(kernel, panel)
    return kernel


def require_free_names(kernel: Kernel) -> None:
    """Refuse a kernel whose parameters would clash with the sites of the default model."""
    if wrong := [name for name in kernel._parameters if ALSO_TAKEN.fullmatch(name)]:
        raise DataError(f"In this model a kernel's parameter cannot be named {listing(wrong)}.")


def is_built_in(kernel: Kernel) -> bool:
    """Whether `parse_kernel` can make it again from its `repr`."""
    return all(type(term) in BUILT_IN for term in kernel._terms)


def parse_kernel(text: str) -> Kernel:
    """Read a sum such as "Constant + Matern52 + Periodic(7)", in any letter case."""
    classes, terms = {each.__name__.casefold(): each for each in BUILT_IN}, []
    for part in re.split(r"\+(?![^(]*\))", text):
        term = TERM.fullmatch(part)
        kind: Any = term and classes.get(term[1].casefold().replace("_", ""))
        period = ((term and term[2]) or "").strip(" '\"")
        if not kind or (kind is Periodic) != bool(period):
            raise DataError(
                f"Cannot read kernel={text!r}. The kernels are {listing(x.__name__ for x in BUILT_IN)}. "
                'Write a sum, the last with its period, as in "Matern52 + Periodic(7)".'
            )
        terms.append(kind(label_from_text(period)) if period else kind())
    return sum(terms[1:], terms[0])


def _check_own(kernel: Kernel, panel: Panel) -> None:
    try:
        hash(kernel)
    except TypeError:
        raise DataError(f"The kernel {kernel!r} must be hashable: use @dataclass(frozen=True).") from None
    priors = {name: Prior.of(prior) for name, prior in kernel.priors(panel.window).items()}
    if wrong := [name for name in priors if TAKEN.fullmatch(name) or not name.isidentifier()]:
        raise DataError(f"A kernel's parameter cannot be named {listing(wrong)}.")
    for share in 0.5, 0.1, 0.9:
        values = {name: float(prior.scipy().ppf(share)) for name, prior in priors.items()}
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            try:
                psi = np.asarray(
                    jax.jit(psi_matrix, static_argnums=0)(kernel, panel.grid, values | {"sigma2": 1})
                )
            except TypeError as error:
                cause = str(error).partition("\n")[0]
                raise DataError(
                    f"The kernel {kernel!r} failed: {cause}. Write `correlation` in jax.numpy, with an "
                    "argument for each name in `priors`."
                ) from error
        if not (np.isfinite(psi).all() and np.allclose(psi, psi.T) and np.linalg.eigvalsh(psi)[0] > 0):
            raise DataError(f"The kernel {kernel!r} is not positive definite on the grid at {values}.")
