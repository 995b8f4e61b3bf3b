"""What counts as free: on macOS, on a Dask worker, and by the user's own word."""

import sys
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import pytest

import lfpt
from lfpt._util import memory
from lfpt.runtime import executors

require = partial(memory.require_memory, task="This", way="Take less.")


@pytest.fixture
def busy(monkeypatch):
    """A machine of 16 GB, with half a gigabyte idle."""
    figures = SimpleNamespace(total=16e9, available=0.5e9, wired=3e9)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: figures)
    monkeypatch.setattr(memory, "_resident", lambda: 1e9)
    monkeypatch.setattr(memory, "_room_in_groups", list)
    monkeypatch.delenv(memory.OVERRIDE, raising=False)


def test_macos_has_all_that_is_not_wired(busy, monkeypatch):
    monkeypatch.setattr(memory, "sys", SimpleNamespace(**vars(sys) | {"platform": "darwin"}))
    require(12e9)
    with pytest.raises(lfpt.DataError, match=r"12\.0 GB is free"):
        require(12.1e9)


def test_a_refusal_names_the_override_and_that_works(busy, monkeypatch):
    with pytest.raises(lfpt.DataError, match=r"Take less\..*LFPT_FREE_MEMORY_GB to inf"):
        require(20e9)
    monkeypatch.setenv("LFPT_FREE_MEMORY_GB", "inf")
    require(20e9)
    monkeypatch.setenv("LFPT_FREE_MEMORY_GB", "2.5")
    require(2.5e9)
    with pytest.raises(lfpt.DataError, match=r"allows 2\.5 GB"):
        require(2.6e9)


@pytest.mark.parametrize("text", ["plenty", "0", "-1", "nan", "8 GB"])
def test_a_bad_override_is_named(monkeypatch, text):
    monkeypatch.setenv("LFPT_FREE_MEMORY_GB", text)
    with pytest.raises(lfpt.DataError, match="must be a number of gigabytes"):
        require(1)


@pytest.mark.versions
def test_a_dask_worker_refuses_what_would_pass_its_limit(monkeypatch):
    import distributed

    require(1e8)  # Dask is loaded, and this is no worker.
    worker = SimpleNamespace(nanny="its address", memory_manager=SimpleNamespace(memory_limit=5e8))
    monkeypatch.setattr(distributed, "get_worker", lambda: worker)
    monkeypatch.setattr(memory, "_resident_at_first", lambda: 3e8)
    require(1e8)
    with pytest.raises(lfpt.DataError, match=r"leaves 0\.1 GB.*--memory-limit 0"):
        require(1.1e8)
    worker.memory_manager.memory_limit = None
    require(1.1e8)


@pytest.mark.versions
def test_the_death_of_workers_names_their_limit(monkeypatch):
    from distributed import KilledWorker

    (future := Future()).set_exception(KilledWorker("task", SimpleNamespace(address="its address"), 3))
    with ThreadPoolExecutor(1) as pool, pytest.raises(lfpt.DataError, match="memory_limit=0"):
        monkeypatch.setattr(pool, "submit", lambda *_: future)
        executors.results([int], pool, False)
