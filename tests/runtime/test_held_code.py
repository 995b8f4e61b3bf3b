"""A process that is short of memory maps, as after some dozens of different models."""

import subprocess
import sys

import pytest

from lfpt.runtime import held_code

pytestmark = pytest.mark.skipif(held_code.spare_maps() is None, reason="only Linux limits a process's maps")
# Shared maps are never merged with their neighbours.
START = """
import mmap
from lfpt.runtime.held_code import make_room, spare_maps
def leave(spare):
    return [mmap.mmap(-1, 1) for _ in range(spare_maps() - spare)]
"""


def run(program):
    if held_code.spare_maps() > 2**20:
        pytest.skip("this machine allows too many maps to use them up")
    done = subprocess.run([sys.executable, "-c", START + program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_compiled_code_is_dropped_only_when_maps_run_short():
    traced = run("""
import jax
doubled = jax.jit(lambda x: print("traced") or 2 * x)
for spare in spare_maps(), 1000:
    doubled(1)
    taken = leave(spare)
    make_room()
    print(doubled(2))
""")
    assert traced == ["traced", "4", "traced", "4"]


@pytest.mark.slow
def test_different_models_follow_one_another_in_the_room_for_one():
    shapes = run("""
import lfpt
from tests.helpers import study
lfpt.fit
taken = leave(3000)
for size in 5, 6, 7:
    fit = lfpt.fit(study(2, size), chains=1, warmup=5, draws=10, progress=False)
    print(len(fit.panel.subjects))
""")
    assert shapes == ["5", "6", "7"]
