import numpy as np
import pytest

from lfpt.sampling.store import Store


@pytest.mark.parametrize("capacity", [4, 5, 1000])
def test_store_is_evenly_thinned_and_at_least_half_full(capacity):
    store, values = Store(capacity), {"x": np.arange(2 * 9000).reshape(2, 9000, 1)}
    for position in range(9000):
        store.add(values, position)
        assert min(position + 1, capacity / 2) <= store.size <= capacity
    store.trim()
    np.testing.assert_array_equal(store.values["x"], values["x"][:, :: store.thinning])
