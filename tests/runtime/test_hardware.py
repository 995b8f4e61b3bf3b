"""Threads on a CPU, the path that a GPU takes, and compiled code kept on disk."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lfpt
from lfpt._util import device_memory, lapack
from lfpt.runtime import cache, hardware, mesh
from tests.helpers import PRIORS, assert_same_posterior, quiet_fit, study

FIT = """
import sys, jax, lfpt
from tests.helpers import quiet_fit, study
jax.config.update("jax_log_compiles", True)
quiet_fit(study(seed=int(sys.argv[1])), model="paper", warmup=0, draws=2)
assert jax.config.jax_compilation_cache_dir is None
"""


def test_the_number_of_cores_changes_no_draw(monkeypatch):
    draws = []
    for cores in 1, 5:
        monkeypatch.setattr(hardware, "cores", lambda cores=cores: cores)
        draws.append(quiet_fit(study(3), model="paper", warmup=30, draws=70).idata.posterior["Z"])
    np.testing.assert_array_equal(*draws)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["hybrid", "gibbs"])
def test_the_path_for_a_gpu_finds_the_same_posterior(monkeypatch, sampler):
    options, calls, advance = {"priors": PRIORS, "sampler": sampler, "draws": 1000}, [], mesh._advance.lower
    usual = quiet_fit(study(3), **options)
    monkeypatch.setattr(lapack, "is_accelerator", lambda: True)
    monkeypatch.setattr(mesh._advance, "lower", lambda *args: calls.append(args[1]) or advance(*args))
    batched = quiet_fit(study(3), seed=1, **options)
    assert calls[0][".z.factor"].shape == (8, 1, 1, 6, 6)
    assert batched.idata.sample_stats["acceptance_rate"].shape == (4, 1000)
    assert_same_posterior(usual.idata.posterior, batched.idata.posterior)


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache by XDG_CACHE_HOME")
def test_a_new_process_neither_traces_nor_compiles_the_sweep_again(tmp_path):
    settings = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    settings |= {"XDG_CACHE_HOME": str(tmp_path), "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    options = {"env": settings, "cwd": Path(__file__).parents[2], "capture_output": True, "text": True}
    logs = [subprocess.run([sys.executable, "-c", FIT, seed], check=True, **options).stderr for seed in "12"]
    for step in "Finished tracing advance", "Finished XLA compilation of jit(advance":
        assert [step in log for log in logs] == [True, False]
    assert list((tmp_path / "lfpt" / "compiled").rglob("advance-*"))


def test_a_device_that_is_short_of_memory_is_refused_before_it_samples(monkeypatch, unoptimised):
    monkeypatch.setattr(device_memory, "_figures", lambda _: {"bytes_limit": 8e9, "bytes_in_use": 8e9 - 100})
    with pytest.raises(lfpt.DataError, match=r"on the device .* and 0.0 GB is free. Take fewer chains="):
        quiet_fit(study(), model="paper", devices=jax.devices()[:1], warmup=0, draws=2)


def test_a_users_own_cache_is_left_alone_and_none_is_needed(tmp_path, monkeypatch):
    own = jax.config.jax_compilation_cache_dir
    with cache.kept_on_disk():
        assert jax.config.jax_compilation_cache_dir == own
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda name: tmp_path / "file")
    assert cache._folder() is None
