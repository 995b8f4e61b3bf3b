"""Tables of effects. With absorbing levels they have the living's rows and the hazard's."""

from collections.abc import Callable

import pandas as pd

from lfpt.analysis import contrasts
from lfpt.posterior.draws import Posterior

LIVING = "level"


def by_part(posterior: Posterior, table_of: Callable[[Posterior], pd.DataFrame]) -> pd.DataFrame:
    """The table of a posterior, or those of its two parts with a first column that tells them apart."""
    if not posterior.model.absorbing:
        return table_of(posterior)
    return _stacked(
        posterior, table_of(posterior.living) if posterior.has_curves else None, table_of(posterior.hazard)
    )


def constant_effects(posterior: Posterior, prob: float) -> pd.DataFrame:
    """The covariates', and on a hazard those of the last level seen, each against the lowest."""
    if not (posterior.model.absorbing and posterior.has_curves):
        return by_part(posterior, lambda part: contrasts.constant_table(part, prob))
    hazard, last = posterior.hazard, posterior.hazard.by_process("last_level").swapaxes(0, 1)
    names = [f"last level[T.{x}]" for x in posterior.living.panel.levels[1:]]
    table = contrasts.effect_table(hazard, names, last[..., 1:] - last[..., :1], prob)
    if not posterior.panel.design:
        return _stacked(posterior, None, table)
    living, exits = (contrasts.constant_table(part, prob) for part in (posterior.living, hazard))
    return _stacked(posterior, living, pd.concat([exits, table]))


def _stacked(posterior: Posterior, living: pd.DataFrame | None, hazard: pd.DataFrame) -> pd.DataFrame:
    """The hazard's stages are its exits, which become parts."""
    exits = posterior.hazard.panel.levels[:-1]
    parts = {} if living is None else {LIVING: living}
    for level in exits:
        own = hazard[hazard["stage"] == level].drop(columns="stage") if len(exits) > 1 else hazard
        parts[f"hazard of {level}"] = (
            own.assign(stage="") if living is not None and "stage" in living else own
        )
    return pd.concat(parts, names=["part"]).reset_index(0).reset_index(drop=True)
