"""The sweep's random streams."""

import sys

import jax
import jax.extend.random
import numpy as np
import pytest
from jax import random
from scipy import stats

from lfpt.inference import streams
from lfpt.inference.streams import stream
from tests.helpers import MOST_ERRORS

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.versions
def test_the_stream_is_splitmix64():
    key = stream(random.wrap_key_data(np.zeros(2, np.uint32)))
    # The published first outputs from a seed of zero.
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert random.bits(key, (3,), np.uint64).tolist() == expected


@pytest.mark.parametrize("change", ["module", "arguments"])
def test_threefry_serves_if_jax_extend_changes(monkeypatch, request, change):
    request.addfinalizer(streams._generator.cache_clear)
    streams._generator.cache_clear()
    if change == "module":
        monkeypatch.setitem(sys.modules, "jax.extend.random", None)
    else:
        monkeypatch.setattr(jax.extend.random, "define_prng_impl", lambda other: None)
    with pytest.warns(UserWarning, match="a seed gives other draws"):
        key = stream(random.key(3))
    assert random.uniform(key) == random.uniform(random.key(3))


def test_a_key_and_those_made_from_it_give_independent_uniforms():
    def draws(seed):
        key = stream(seed)
        keys = [key, *random.split(key), random.fold_in(key, 0), random.fold_in(key, 1)]
        return jax.numpy.concatenate([random.uniform(each, (3,)) for each in keys])

    size = 100_000
    values = np.asarray(jax.jit(jax.vmap(draws))(random.split(random.key(0), size)))
    assert len(np.unique(values)) == values.size
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-4
    for each in values, (values - 0.5) ** 2:
        assert np.abs(np.corrcoef(each.T) - np.eye(15)).max() * np.sqrt(size) < MOST_ERRORS
