"""Exact draws from PG(1, c), by Devroye's method (Polson, Scott and Windle, 2013).

`4 PG(1, c)` has a density proportional to `exp(-z^2 x / 2) sum_n (-1)^n a_n(x)`, with `z = |c| / 2`.
The first term bounds the sum, and is the envelope: an inverse Gaussian below `JOIN`, an exponential above.
"""

import math
from functools import reduce

import jax.numpy as jnp
from jax import lax, nn, random
from jax.scipy.special import erfinv
from jaxtyping import Array, Float, Key

JOIN = 0.64
# The chance that a Levy variable, 1 / N(0, 1)^2, is below JOIN.
LEVY_MASS = math.erfc(math.sqrt(0.5 / JOIN))
# Each round of retries takes this share of the entries, and gives each this many trials.
RETRY_SHARE = 1 / 16
RETRY_TRIALS = 3


def polya_gamma(key: Key[Array, ""], tilt: Float[Array, " row"]) -> Float[Array, " row"]:
    """Draw PG(1, tilt) for each entry. An infinite tilt gives its limit, 0, and NaN gives NaN.

    Most entries accept their first trial. The rest are gathered into a short array and retried there.
    """
    size = len(tilt)
    batch = math.ceil(size * RETRY_SHARE)
    finite = jnp.isfinite(tilt)
    half = jnp.where(finite, jnp.abs(tilt) / 2, 0.0)
    envelope = _envelope(half)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, value = carry
        rank = jnp.where(value < 0, jnp.cumsum(value < 0, dtype=jnp.int32) - 1, batch)
        where = jnp.full(batch, size, jnp.int32).at[rank].set(jnp.arange(size, dtype=jnp.int32), mode="drop")
        uniforms = random.uniform(random.fold_in(key, attempt), (3, RETRY_TRIALS, batch))
        values = _trial(uniforms, half.at[where].get(mode="clip"), envelope.at[where].get(mode="clip"))
        first = reduce(lambda earlier, later: jnp.where(earlier < 0, later, earlier), values)
        return attempt + 1, value.at[where].set(first, mode="drop")

    value = _trial(random.uniform(random.fold_in(key, 0), (3, size)), half, envelope)
    _, value = lax.while_loop(lambda carry: carry[1].min() < 0, retry, (jnp.int32(1), value))
    return jnp.where(finite, value / 4, 1 / jnp.abs(tilt))


def _tail_rate(z: Array) -> Array:
    return math.pi**2 / 8 + z * z / 2


def _envelope(z: Array) -> Array:
    """The share of the envelope's mass in its lower piece.

    For a small `z` that piece is a Levy density cut at JOIN, and otherwise a whole inverse Gaussian.
    """
    z = jnp.minimum(z, 1e3)  # The share is 1 to the last digit long before this; z^2 must not overflow.
    log_lower = jnp.where(z < 1 / JOIN, math.log(2 * LEVY_MASS), math.log(2) - z)
    log_upper = jnp.log(math.pi / 2 / _tail_rate(z)) - _tail_rate(z) * JOIN
    return nn.sigmoid(log_lower - log_upper)


def _trial(uniforms: Array, z: Array, lower_share: Array) -> Array:
    """One proposal from the envelope for each entry, or -1 where it is rejected."""
    pick, place, height = uniforms
    lower, levy = pick < lower_share, z < 1 / JOIN
    # A squared normal by inversion, which for the Levy piece is conditioned to exceed 1 / JOIN.
    square = 2 * erfinv(jnp.where(levy, 1 - LEVY_MASS * (1 - place), place)) ** 2

    # The inverse Gaussian of mean 1 / z, from its two roots (Michael, Schucany and Haas, 1976).
    mean = 1 / jnp.maximum(z, 1 / JOIN)
    spread = mean * square / 2
    ratio = 1 + spread + jnp.sqrt(spread * (spread + 2))
    inverse_gaussian = jnp.where(pick * (1 + ratio) < lower_share * ratio, mean / ratio, mean * ratio)

    x = jnp.where(
        lower, jnp.where(levy, 1 / square, inverse_gaussian), JOIN - jnp.log1p(-place) / _tail_rate(z)
    )
    # The series over its first term. With q below 0.002, the next term, 9 q^10, is under the rounding error.
    q = jnp.exp(jnp.where(lower, -4 / x, -(math.pi**2) * x))
    series = 1 - 3 * q + 5 * q**3 - 7 * q**6
    thinning = jnp.where(levy, jnp.exp(-z * z * x / 2), x <= JOIN)
    return jnp.where(height < series * jnp.where(lower, thinning, 1.0), x, -1.0)
