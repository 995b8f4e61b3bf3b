"""Damaged entries among the compiled code that is kept on disk."""

import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from lfpt.runtime import cache

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("error::UserWarning")]


def run(factor):
    """A new function each time, which JAX must find on disk or compile."""

    def scaled(x):
        return factor * x

    return cache.through_cache(lambda: jax.jit(scaled)(np.float32(1)))


@pytest.fixture(params=["lfpt's", "the user's"])
def folder(request, tmp_path, monkeypatch):
    names = "compilation_cache_dir", "persistent_cache_min_compile_time_secs"
    usual = {f"jax_{name}": jax.config.values[f"jax_{name}"] for name in names}
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda name: tmp_path)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    cache._configure(None if request.param == "lfpt's" else str(tmp_path / "compiled"), -1)
    yield tmp_path / "compiled"
    for name, value in usual.items():
        jax.config.update(name, value)
    cache.compilation_cache.reset_cache()


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x[: len(x) // 2],
        lambda x: b"",
        lambda x: bytes(len(x)),
        lambda x: zlib.compress(b"no program"),
    ],
    ids=["cut short", "empty", "zeros", "no program"],
)
def test_a_damaged_entry_is_replaced_in_silence_and_the_others_stay(folder, damage):
    run(2)
    (entry,) = folder.glob("*-cache")
    run(3)
    (other,) = {*folder.glob("*-cache")} - {entry}
    entry.write_bytes(damaged := damage(entry.read_bytes()))
    filters = list(warnings.filters)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert run(2) == 2
    assert not caught and other.exists() and entry.read_bytes() != damaged
    written = entry.stat().st_mtime_ns
    assert run(2) == 2
    assert (entry.stat().st_mtime_ns, warnings.filters) == (written, filters)


def test_an_entry_without_its_time_of_use_keeps_no_other_out(folder):
    run(2)
    for path in folder.glob("*-atime"):
        path.unlink()
    run(3)
    assert len([*folder.glob("*-cache")]) == 2


def test_an_entry_that_cannot_be_deleted_is_compiled_anew_with_a_warning(folder, monkeypatch):
    def refuse(path, real=Path.unlink, **options):
        if path.name.endswith("-cache"):
            raise PermissionError
        real(path, **options)

    run(2)
    next(folder.glob("*-cache")).write_bytes(b"")
    monkeypatch.setattr(Path, "unlink", refuse)
    with pytest.warns(UserWarning, match="Error reading"):
        assert run(2) == 2


def test_other_threads_are_only_warned():
    with pytest.warns(UserWarning), ThreadPoolExecutor(1) as pool, cache._raising_if_unreadable():
        assert pool.submit(warnings.warn, cache.UNREADABLE).exception() is None
