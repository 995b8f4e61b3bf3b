"""The overall level and spread of all the curves, on the exact likelihood."""

import jax.numpy as jnp
from jaxtyping import Array, Key

from lfpt.sampling.metropolis import Walk, metropolis
from lfpt.sampling.state import Hyper, Position, Stage

TRIES = 3


def draw_stretch(
    key: Key[Array, ""], position: Position, stage: Stage, walk: Walk, gain: Array
) -> tuple[Position, Walk]:
    """Shift `Z` and stretch it about its average over the seen rows, with `mu0` and `sigma` following.

    Where logits are far from zero, as for a rare level, the Polya-Gamma weights hold them much more tightly
    than the data do. The walk is on the average and `log sigma`, a change of variables with unit Jacobian.
    """
    mu0, sigma2 = position.hyper["mu0"], position.hyper["sigma2"]
    signal = stage.at_rows(position.signal)
    average = (jnp.sum(signal, where=stage.seen) + mu0) / (stage.seen.sum() + 1)

    def log_density(point: Array) -> tuple[Array, tuple[Hyper, Array]]:
        centre, stretch = average + point[0], jnp.exp(point[1])
        values = {"mu0": centre + stretch * (mu0 - average), "sigma2": sigma2 * stretch**2}
        logits = centre + stretch * (signal - average) + position.eps
        return stage.log_prior(values) + 2 * point[1] + stage.log_likelihood(logits), (values, stretch)

    (values, stretch), walk = metropolis(key, log_density, jnp.zeros(2), walk, gain, TRIES)
    stretched = position._replace(root=stretch * position.root, factor=stretch * position.factor)
    return stretched.with_hyper(**values), walk
