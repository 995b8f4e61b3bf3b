"""Room for more compiled code in a process that has fitted many models.

A sweep's code takes one or two thousand memory maps. Linux often allows a process 65,530, and past that the
compiler crashes it. What is dropped here is read from the disk, or compiled, when it is next needed.
"""

import gc
from pathlib import Path

import jax

from lfpt.runtime import programs

# Enough for several fits that compile at once.
WANTED_MAPS = 16_000


def spare_maps() -> int | None:
    """How many more this process may have, if the system says."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return allowed - Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return None


def make_room() -> None:
    """Drop the samplers that no run is using and then, if that is too little, all that JAX holds."""
    for drop in programs.drop_held, jax.clear_caches:
        if (spare := spare_maps()) is None or spare >= WANTED_MAPS:
            return
        drop()
        gc.collect()
