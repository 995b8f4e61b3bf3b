"""Rows of the design under each draw of the covariates that were missing."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from lfpt.posterior.draws import IMPUTED, Posterior

# Rows are rebuilt for as many samples at a time as have about this many values.
CHUNK_CELLS = 2_000_000

# Rows of `Design.matrix`, which may differ by sample.
DesignRows = Float[np.ndarray, "*sample row design"]
ByDraw = Float[np.ndarray, "#stage #sample #row ..."]


def under_imputations(
    posterior: Posterior, function: Callable[[DesignRows, Any], ByDraw], x: DesignRows, samples: Any
) -> ByDraw:
    """A function of rows and of samples, where each sample's rows have that sample's imputed values."""
    if IMPUTED not in posterior.draws:
        return function(x, samples)
    recipe, imputed = posterior.recipe or cast(Any, posterior.panel.design).unknowns.recipe, posterior.imputed
    rows = np.flatnonzero(np.atleast_2d(recipe.is_uncertain(x)).any(axis=0))
    if not len(rows):
        return function(x, samples)
    samples, parts = posterior.samples()[samples], []
    x = np.broadcast_to(x, (len(samples), *x.shape[-2:]))
    size = max(1, CHUNK_CELLS // (x[0].size + imputed.shape[1]))
    for run in (slice(start, start + size) for start in range(0, len(samples), size)):
        resolved = x[run].copy()
        resolved[:, rows] = recipe.resolved(resolved[:, rows], imputed[samples[run]], np)
        parts.append(function(resolved, samples[run]))
    return np.concatenate(parts, axis=1)
