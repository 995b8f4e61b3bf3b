from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt.runtime.store import Store
from tests.helpers import fit_of_prior


@pytest.mark.parametrize("capacity", [4, 5, 1000])
def test_store_is_evenly_thinned_and_at_least_half_full(capacity):
    store, values = Store(capacity), {"x": np.arange(2 * 9000).reshape(2, 9000, 1)}
    for position in range(9000):
        store.add(values, position)
        assert min(position + 1, capacity / 2) <= store.size <= capacity
    store.trim()
    np.testing.assert_array_equal(store.values["x"], values["x"][:, :: store.thinning])


def test_large_curves_are_kept_in_single_precision_and_give_the_same_answers(tmp_path, monkeypatch):
    double = fit_of_prior(3, draws=20)._posterior
    monkeypatch.setattr("lfpt.runtime.store.STORAGE_BYTES", 1000)
    store = Store(20)
    for position in range(20):
        store.add(double.draws, position)
    assert {name for name, x in store.values.items() if x.dtype != np.float64} == {"Z"}
    lfpt.Fit(replace(double, draws=store.values)).save(tmp_path / "fit.nc")
    with pytest.warns(lfpt.ConvergenceWarning):
        fits = lfpt.load(tmp_path / "fit.nc"), lfpt.Fit(double)
    assert fits[0].scores() == pytest.approx(fits[1].scores())
    for ask in (
        lambda fit: fit.curves("subjects", times=[1, 3, 9]),
        lambda fit: fit.covariance("unstructured"),
    ):
        pd.testing.assert_frame_equal(*map(ask, fits), atol=1e-4)
    monkeypatch.setattr("lfpt.posterior.draws.STORAGE_BYTES", 1000)
    thinned = double.thinned(20)
    assert thinned.shape == (1, 20) and np.shares_memory(thinned.by_process("Z"), double.draws["Z"])
