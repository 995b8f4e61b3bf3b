"""What tells one posterior from another, in parts that a message can name. A change here is one of format."""

import hashlib
from typing import Any

import jax
import numpy as np

from lfpt.models.kernel_choice import is_built_in
from lfpt.models.kernels import psi_matrix
from lfpt.models.specification import Specification


def identity_of(spec: Specification) -> dict[str, Any]:
    """The model, and digests of the data."""
    panel, kernel = spec.panel, spec.model.covariance.kernel_name
    if not is_built_in(spec.kernel):  # Its code may have been edited.
        medians = {name: spec.priors[name].scipy().median() for name in spec.hyperparameters}
        with jax.enable_x64(True):
            kernel += digest(np.asarray(psi_matrix(spec.kernel, panel.grid, medians)).round(6))
    sizes = np.array([len(panel.subjects), len(panel.levels)])
    # These are there only if used. A checkpoint is held to the keys that it has, so "data" holds them too.
    used = {"absorbing levels": np.array(panel.absorbing)} if panel.absorbing else {}
    used |= {"clusters": panel.clusters.member} if panel.clusters else {}
    if panel.design and panel.design.slopes:
        used["slopes"] = panel.design.columns.sloped
    if unknowns := panel.design and panel.design.unknowns:
        # What the covariates' own model reads, beyond the rows of the design.
        known = [np.append(np.nan_to_num(each.values), each.cell) for each in unknowns.covariates]
        used["imputed covariates"] = np.concatenate([*known, unknowns.predictors.ravel()]).round(6)
    return {name: digest(x) for name, x in used.items()} | {
        "data": digest(sizes, panel.subject, panel.level, panel.time, *used.values()),
        "grid": digest(panel.grid),
        "covariates": digest(panel.x.round(6)),
        "reading": hashlib.sha256(panel.edits.choices.encode()).hexdigest(),
        "model": spec.model.keywords,
        "kernel": kernel,
        "priors": {name: str(prior) for name, prior in spec.priors.items()},
    }


def digest(*arrays: np.ndarray) -> str:
    """The same for the same numbers, whatever their type."""
    return hashlib.sha256(b"".join((x + 0.0).astype("<f8").tobytes() for x in arrays)).hexdigest()
