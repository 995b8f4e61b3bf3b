"""Coordinates in which a trajectory crosses the long tails of the kernel's parameters in a few steps.

On a log or logit scale, a variance near zero or a share near one lies far out in a flat tail, and a mass that
suits the posterior's bulk would crawl there.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import biject_to, transforms

from lfpt.inference.state import Maps, Target

# Within about this distance of zero, a coordinate is as it was.
BULK = 2.0


class Sinh(transforms.ParameterFreeTransform):
    """`x` to `BULK sinh(x / BULK)`."""

    def __call__(self, x: Any) -> Array:
        return BULK * jnp.sinh(x / BULK)

    def _inverse(self, y: Any) -> Array:
        return BULK * jnp.arcsinh(y / BULK)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return log_slope(y)


def log_slope(value: Array) -> Array:
    """That of `Sinh`, where it has this value."""
    return jnp.log1p((value / BULK) ** 2) / 2


def with_short_tails(target: Target) -> Maps:
    """The maps from those coordinates to the kernel's parameters."""
    names = target.data.covariance_parameters
    return {x: transforms.ComposeTransform([Sinh(), biject_to(target.data.prior(x).support)]) for x in names}
