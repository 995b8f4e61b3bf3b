"""Values for the empty covariates of later rows, under each draw of the covariates' regressions.

A short chain for each draw alternates the subjects' levels in those regressions with the cells. So a cell is
informed by its row's other covariates and by its subject's other values. A history's responses inform it
through the weights that a forecast gives to the draws.
"""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.ops import segment_sum
from jaxtyping import Array, Bool, Float, Key

from lfpt.data.later_cells import LaterCells
from lfpt.inference.moves.covariate_model import gaussian_answers
from lfpt.models.imputation import Imputation, Regressions, Sites
from lfpt.posterior.draws import IMPUTED, Posterior

SWEEPS = 20
# So many draws' chains run at once.
BATCH = 64


def with_later_cells(posterior: Posterior, cells: LaterCells) -> Posterior:
    """The posterior whose imputed values go on with those of these cells."""
    panel, size = posterior.panel, posterior.imputed.shape[1]
    model, places = cast(Imputation, posterior.model.imputation).later_regressions(panel, cells)
    start = np.hstack([posterior.imputed, np.tile(cells.start, (len(posterior.imputed), 1))])
    sites = {name: posterior.by_process(name)[0] for name in ("covariate_white", "covariate_sd")}
    seed = posterior.generator("later cells").integers(2**31)
    with jax.enable_x64(True):
        keys = random.split(random.key(seed), len(start))
        start[:, places] = _chains(keys, sites | {IMPUTED: start[:, places]}, model, places >= size)
    recipe = cells.extended(cast(Any, panel.design).unknowns.recipe)
    return replace(
        posterior, draws=posterior.draws | {IMPUTED: start.reshape(*posterior.shape, -1)}, recipe=recipe
    )


@jax.jit
def _chains(keys: Array, sites: Sites, model: Regressions, is_free: Array) -> Float[Array, "sample cell"]:
    def chain(key: Array, sites: dict[str, Array]) -> Array:
        sites = sites | {"covariate_level_white": jnp.zeros((len(model.uses), model.n_subjects))}
        sweep = partial(_sweep, model=model, is_free=is_free)
        return lax.scan(lambda x, key: (sweep(key, x), None), sites, random.split(key, SWEEPS))[0][IMPUTED]

    return lax.map(lambda pair: chain(*pair), (keys, sites), batch_size=BATCH)


def _sweep(
    key: Key[Array, ""], sites: dict[str, Array], model: Regressions, is_free: Bool[Array, " cell"]
) -> dict[str, Array]:
    """Each covariate's cells are proposed from its own regression, and judged by those of the later ones."""
    keys = random.split(key, (1 + len(model.n_cells), 2))
    sites, imputed = _with_levels(keys[0], sites, model), sites[IMPUTED]
    for covariate in np.flatnonzero(model.n_cells).tolist():
        (propose_key, accept_key), own = keys[1 + covariate], model.cells_of(covariate)
        law = model.conditional(sites, model.means(sites, model.answers(imputed)[1]), covariate)
        proposal = imputed.at[own].set(law.sample(propose_key).astype(float))
        change = model.log_terms(sites, proposal) - model.log_terms(sites, imputed)
        by_row = change[model.questions[0] > covariate].sum(axis=0)
        gain = segment_sum(by_row, model.cell[covariate], len(imputed))
        is_taken = is_free & (jnp.log(random.uniform(accept_key, gain.shape)) < gain)
        imputed = jnp.where(is_taken, proposal, imputed)
    return sites | {IMPUTED: imputed}


def _with_levels(keys: Array, sites: dict[str, Array], model: Regressions) -> dict[str, Array]:
    answers, weight, pull = gaussian_answers(keys[0], sites, model)
    sd, spread = sites["covariate_sd"][:, :1], sites["covariate_sd"][:, 1:] * model.has_levels[:, None]
    rest = model.means(sites | {"covariate_level_white": 0 * sites["covariate_level_white"]}, answers)
    total, residual = (
        segment_sum(x.T, model.subject, model.n_subjects).T * jnp.where(model.is_number[:, None], sd**-2, 1.0)
        for x in (weight, pull - weight * rest)
    )
    precision = 1 + spread**2 * total
    levels = spread * residual / precision + random.normal(keys[1], precision.shape) / jnp.sqrt(precision)
    return sites | {"covariate_level_white": levels}
