"""What follows a sweep whose data have imputed covariates: their regressions, and then their values.

Every process, any link and any hazard read the same values, so this sees them all at once.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Key

from lfpt._util.linalg import solve_lower
from lfpt.inference.linking import Linked, given_link
from lfpt.inference.metropolis import ProposalState, averaging_rate
from lfpt.inference.moves import covariate_model
from lfpt.inference.moves.imputed import Levels, Responses, draw_imputed
from lfpt.inference.moves.stayers import among_movers
from lfpt.inference.state import Beside, Position, Target
from lfpt.models.imputation import Regressions
from lfpt.models.model_data import ModelData


class Imputed(NamedTuple):
    """The position of the responses' model, and the sites of the covariates'."""

    given: Any
    sites: dict[str, Array]


class ImputationState(NamedTuple):
    """The regressions' proposals, the values' mean in warm-up, and the share of them that last moved."""

    walks: ProposalState
    usual: Float[Array, " cell"]
    acceptance: Float[Array, ""]

    @classmethod
    def start(cls, model: Regressions) -> "ImputationState":
        """At the plain fill."""
        return cls(covariate_model.start_walks(model), jnp.asarray(model.start, float), jnp.zeros(()))


def impute(
    key: Key[Array, ""], position: Imputed, data: ModelData, state: ImputationState, gain: Array
) -> tuple[Imputed, ImputationState]:
    """`data` are at the plain fill."""
    model, (regression_key, value_key) = cast(Regressions, data.imputation), random.split(key)
    sites, walks = covariate_model.draw_regressions(regression_key, position.sites, model, state.walks, gain)
    z, hazard = position.given if isinstance(position.given, Beside) else (position.given, None)
    parts = [_responses(z, data, model)] + ([_responses(hazard, data.hazard, model)] if data.hazard else [])
    levels = _levels(z) if data.covariance.has_curves else None
    imputed, shift, share = draw_imputed(value_key, sites, model, parts, levels, state.usual)
    z = z if shift is None else _shifted(z, shift)
    usual = state.usual + averaging_rate(gain) * (imputed - state.usual)
    moved = Imputed(z if hazard is None else Beside(z, hazard), sites | {"imputed": imputed})
    return moved, ImputationState(walks, usual, share)


def _responses(z: Any, data: ModelData, model: Regressions) -> Responses:
    """The logits are linear in the design, so their gradient holds each row's effects, its slopes too."""
    (own, link), design = z if isinstance(z, Linked) else (z, None), data.by_row["design"]

    def of_process(position: Position, seen: Array, yes: Array) -> tuple[Array, Array, Array]:
        target = among_movers(Target(data, seen, yes), (link or position).kinds)

        def logits(shift: Array) -> Array:
            moved = replace(target, data=data.with_design(shift @ model.recipe.to_design))
            return (given_link(moved, link) if link else moved).logits(position) + position.eps

        rest, pull_back = jax.vjp(logits, jnp.zeros((len(design), len(model.recipe.to_design))))
        return target.seen, rest, pull_back(jnp.ones(len(design)))[0]

    seen, rest, effects = jax.vmap(of_process)(own, data.seen, data.yes)
    return Responses(design, data.subject, seen, data.yes, rest, effects)


def _curves(z: Any) -> tuple[Float[Array, "curve subject time"], Float[Array, "curve time"]]:
    """The deviations that take up a shift, any link's or else each process's; and a shift of one in them."""
    factor, deviations = (
        (z.link.factor[None], z.link.deviations[None]) if isinstance(z, Linked) else (z.factor, z.deviations)
    )
    return deviations, solve_lower(factor, jnp.ones(factor.shape[:2]))


def _levels(z: Any) -> Levels:
    deviations, ones = _curves(z)
    loading = z.own.hyper["loading"][:, None] if isinstance(z, Linked) else jnp.eye(len(ones))
    return Levels(loading, jnp.sum(ones**2, axis=1, keepdims=True), -jnp.matvec(deviations, ones))


def _shifted(z: Any, shift: Float[Array, "curve subject"]) -> Any:
    deviations, ones = _curves(z)
    moved = deviations + shift[:, :, None] * ones[:, None]
    return (
        z._replace(link=z.link._replace(deviations=moved[0]))
        if isinstance(z, Linked)
        else z._replace(deviations=moved)
    )
