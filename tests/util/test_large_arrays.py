"""Draws that are kept on the disk, with the limit lowered so that small ones are."""

import mmap
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import lfpt
from lfpt._util import large_arrays
from lfpt.api.fitting import prepare
from lfpt.runtime import checkpoint, footprint
from lfpt.runtime.store import Store
from tests.helpers import PRIORS, quiet_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
FLOAT = np.dtype(float)


def is_on_disk(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def mount(monkeypatch, kind):
    anchor = Path(tempfile.gettempdir()).resolve().anchor
    monkeypatch.setattr(
        psutil, "disk_partitions", lambda all: [SimpleNamespace(mountpoint=anchor, fstype=kind)]
    )


@pytest.fixture
def low_limit(monkeypatch):
    mount(monkeypatch, "ext4")
    monkeypatch.setattr(large_arrays, "MOST_IN_MEMORY", 2_000)


def test_only_a_large_array_goes_to_the_disk_and_keeps_what_it_holds(low_limit):
    small, large = (large_arrays.zeros((size, 10), FLOAT) for size in (25, 26))
    assert (is_on_disk(small), is_on_disk(large), large.any()) == (False, True, False)
    large[:] = np.arange(10)
    large_arrays.release(large)
    np.testing.assert_array_equal(large, np.tile(np.arange(10), (26, 1)))


@pytest.mark.parametrize("fault", ["in memory", "full", "refused"])
def test_memory_serves_where_the_disk_does_not(low_limit, monkeypatch, fault):
    def refuse():
        raise OSError("over quota")

    if fault == "in memory":
        mount(monkeypatch, "tmpfs")
    elif fault == "full":
        monkeypatch.setattr(large_arrays, "SPARE_DISK", 2**62)
    else:
        monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    array = large_arrays.zeros((100, 10), FLOAT)
    assert array.shape == (100, 10) and not is_on_disk(array)


def test_a_store_on_the_disk_thins_and_trims(low_limit):
    store, block = Store(10), {"Z": np.arange(2 * 25 * 30.0).reshape(2, 25, 6, 5)}
    for position in range(25):
        store.add(block, position)
    store.trim()
    assert is_on_disk(store.values["Z"])
    np.testing.assert_array_equal(store.values["Z"], block["Z"][:, ::4])


def test_a_fit_on_the_disk_is_resumed_saved_and_loaded(low_limit, monkeypatch, tmp_path):
    monkeypatch.setattr(checkpoint, "FILE_BYTES", 10_000)
    options = {"priors": PRIORS, "chains": 2, "warmup": 10, "draws": 40, "checkpoint": tmp_path / "run"}
    fit, resumed = (quiet_fit(study(), **options) for _ in range(2))
    assert len(list(tmp_path.glob("run/draws-*"))) > 3
    fit.save(tmp_path / "fit.nc")
    loaded = lfpt.load(tmp_path / "fit.nc")
    (tmp_path / "fit.nc").unlink()
    for each in resumed, loaded:
        assert is_on_disk(each._posterior.draws["Z"])
        np.testing.assert_array_equal(each.idata.posterior["Z"], fit.idata.posterior["Z"])
    assert loaded.curves("subjects").equals(fit.curves("subjects"))


def test_curves_on_the_disk_need_no_memory(low_limit, monkeypatch):
    spec = prepare(study(n_levels=3))
    on_disk = footprint.estimate(spec, 4, 500)
    mount(monkeypatch, "tmpfs")
    curves = 2_000 * 3 * len(spec.panel.subjects) * len(spec.panel.grid)
    assert footprint.estimate(spec, 4, 500) - on_disk == 8 * curves
    monkeypatch.setenv("LFPT_FREE_MEMORY_GB", "0.1")
    monkeypatch.setattr(footprint, "FIXED_BYTES", 1)
    with pytest.raises(lfpt.DataError, match="set TMPDIR to a folder on a disk"):
        footprint.require_room(spec, 4, 500_000)
