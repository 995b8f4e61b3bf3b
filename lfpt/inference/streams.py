"""Cheap random streams for the inside of a sweep, as JAX keys.

A sweep draws in some forty places. JAX's Threefry takes half a second to compile at each, and runs as a loop.
SplitMix64 (Steele, Lea and Flood, 2014) is eight operations that fuse into whatever uses them. Threefry still
makes each sweep's seed.
"""

import math
import warnings
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float, Key, UInt32, UInt64

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Each use of a key reads its own far-off stretch of the stream.
SPLITTING, FOLDING = np.uint64(1 << 62), np.uint64(1 << 63)
SHORT = 256


def stream(key: Key[Array, ""]) -> Key[Array, ""]:
    """A SplitMix64 key with the first 64 bits of this one. Needs double precision."""
    return random.wrap_key_data(jnp.resize(random.key_data(key), (2,)), impl=_generator())


def normal(key: Key[Array, ""], shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
    """`random.normal`, which XLA would write out again, in 400 operations, for each use of the result.

    Few draws are the first of many, so all short arrays are cut from one length and share their code.
    """
    size = math.prod(shape)
    drawn = random.normal(lax.optimization_barrier(key), (max(size, SHORT),))
    return lax.optimization_barrier(drawn)[:size].reshape(shape)


@cache
def _generator() -> Any:
    """`jax.extend` may change in any release. Threefry then serves: any generator suits the moves."""
    try:
        return _split_mix()
    except (ImportError, TypeError) as error:
        warnings.warn(
            f"JAX {jax.__version__} does not take lfpt's random number generator ({error}). Fits are right "
            "with JAX's own, but compile more slowly, and a seed gives other draws. Upgrade lfpt.",
            stacklevel=2,
        )
        return "threefry2x32"


def _words(data: UInt32[Array, " 2"], places: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    x = lax.bitcast_convert_type(data, jnp.uint64) + (places + 1) * GOLDEN
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _places(shape: tuple[int, ...]) -> UInt64[Array, "*shape"]:
    return lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)


def _bits(data: UInt32[Array, " 2"], width: int, shape: tuple[int, ...]) -> Array:
    return (_words(data, _places(shape)) >> (64 - width)).astype(f"uint{width}")


def _key_data(words: Array) -> UInt32[Array, "*shape 2"]:
    """Held apart, or each use of a key would derive it again from the sweep's seed."""
    return lax.optimization_barrier(lax.bitcast_convert_type(words.astype(jnp.uint64), jnp.uint32))


def _split_mix() -> Any:
    from jax.extend.random import define_prng_impl

    return define_prng_impl(
        key_shape=(2,),
        seed=_key_data,
        split=lambda data, shape: _key_data(_words(data, SPLITTING + _places(shape))),
        random_bits=_bits,
        fold_in=lambda data, number: _key_data(_words(data, FOLDING + jnp.uint64(number))),
        name="splitmix64",
        tag="mix",
    )
