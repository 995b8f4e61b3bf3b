"""Compiled samplers that are found on disk without tracing."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lfpt
from lfpt.api import fitting
from lfpt.models.model_data import model_data
from lfpt.runtime import cache, executables
from tests.helpers import study

pytestmark = pytest.mark.versions

MATRIX = np.array([[4, 2], [2, 10]], np.float32)


@pytest.fixture
def folder(tmp_path):
    names = "compilation_cache_dir", "persistent_cache_min_compile_time_secs"
    usual = {f"jax_{name}": jax.config.values[f"jax_{name}"] for name in names}
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    cache._configure(str(tmp_path), -1)
    yield tmp_path / executables.FOLDER
    for name, value in usual.items():
        jax.config.update(name, value)
    cache.compilation_cache.reset_cache()


def is_traced(key):
    """A new function each time, whose program must give the right answer wherever it came from."""
    calls = []

    def root(matrix):
        calls.append(key)
        return 2 * jnp.linalg.cholesky(matrix)

    found = executables.kept(key, jax.devices()[0], root, MATRIX)(MATRIX)
    np.testing.assert_allclose(found, [[4, 0], [2, 6]])
    return bool(calls)


def key_for(**options):
    return executables.key_of(jax.tree.structure(model_data(fitting.prepare(study(), **options))))


def test_a_program_is_traced_once_for_each_key_and_always_without_one(folder):
    assert [*map(is_traced, ["a", "a", "b", "b", None, None])] == [True, False, True, False, True, True]
    assert len([*folder.iterdir()]) == 2


@pytest.mark.parametrize(
    "damage",
    [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: x[:-99] + bytes(99)],
    ids=["cut", "empty", "zeros"],
)
def test_a_damaged_program_is_replaced(folder, damage):
    is_traced("a")
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [is_traced("a"), is_traced("a")] == [True, False]


def test_the_program_that_was_used_longest_ago_is_dropped(folder, monkeypatch):
    for age, key in enumerate("ab"):
        is_traced(key)
        os.utime(path := next(folder.glob(f"root-{key}*")), (age, age))
    monkeypatch.setattr(executables, "MOST_BYTES", 2.5 * path.stat().st_size)
    assert [*map(is_traced, "ac")] == [False, True]
    assert sorted(path.stem for path in folder.iterdir()) == ["root-a", "root-c"]


def test_a_folder_that_cannot_be_written_costs_only_time(folder):
    folder.touch()
    assert [is_traced("a"), is_traced("a")] == [True, True]


def test_the_key_follows_the_model_the_settings_and_the_source(monkeypatch):
    keys = [key_for(), key_for(model="paper"), key_for(kernel="matern32")]
    assert key_for() == keys[0]
    with jax.default_matmul_precision("bfloat16"):
        keys.append(key_for())
    monkeypatch.setattr(executables, "SOURCE", b"an edit")
    keys.append(key_for())
    assert None not in keys and len(set(keys)) == len(keys)


class Own(lfpt.kernels.Matern52):
    """Its code is outside lfpt's source."""


def test_a_model_with_code_from_elsewhere_has_no_key():
    assert key_for(kernel=Own()) is None
