"""What ties items together: subjects' levels that are correlated, and factors for each prompt.

The levels' covariance is `D W D`, with half-normal scales `D` and an inverse-Wishart `W` of one more degree
of freedom than there are items (Huang and Wand, 2013). So each correlation is uniform, and each standard
deviation is half Student t with two degrees of freedom.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lfpt.models.effects import Effects
from lfpt.models.item import LOGISTIC_VARIANCE

# These answer for mu0, sigma2, curve_sd and the level's scale. With more, the items would be shrunk towards
# one factor, and a pair that is unrelated would take on some of what a third item shares with each.
LEAST_DEGREES = 4


def loading_degrees(effects: Effects) -> Float[Array, ""]:
    """Those of the Student t prior of an item's loadings.

    The part of `noise` that no other item shares does little but enlarge all the logits.
    Each effect's wide prior favours that by one power of the enlargement, which one more degree takes back.
    """
    return LEAST_DEGREES + jnp.sum(effects.fixed_sd > 0, dtype=float)


def factor_count(n_items: int) -> int:
    """Enough for any correlations among up to four items, and a third as many as there are of more."""
    return min(n_items - 1, max(3, math.ceil(n_items / 3)))


def shared_sites(
    covariance: Float[Array, "item item"], loadings: Float[Array, "item factor"], of_slopes: Sequence[Any]
) -> dict[str, Array]:
    """Those that a fit keeps, given each item's `slope_loading` or None.

    The part of a level that goes with an item's slopes is the item's alone, as is its logistic error.
    """
    apart = jnp.array([0.0 if each is None else each[0] @ each[0] for each in of_slopes])
    return {
        "between": _correlations(covariance, apart),
        "within": _correlations(loadings @ loadings.T, LOGISTIC_VARIANCE),
        "level_covariance": covariance,
        "loadings": loadings,
    }


def _correlations(covariance: Float[Array, "item item"], apart: Any) -> Float[Array, " pair"]:
    sd, (first, second) = jnp.sqrt(jnp.diag(covariance) + apart), np.triu_indices(len(covariance), 1)
    return covariance[first, second] / (sd[first] * sd[second])
