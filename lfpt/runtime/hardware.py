"""What the sampler needs to know of the machine: its cores, its devices, and any other JAX processes."""

import hashlib
import json
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from lfpt._util import lapack
from lfpt._util.messages import DataError, listing


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_mesh(devices: Any, shards: int, n_calls: int) -> np.ndarray | None:
    """The devices by row and shard, or None where threads would keep more of a CPU's cores busy."""
    if devices is None:
        chosen = jax.config.values["jax_default_device"]
        is_single = isinstance(chosen, jax.Device) and shards == 1
        devices = [chosen] if is_single else jax.local_devices(backend=getattr(chosen, "platform", chosen))
        if shards == 1 and not lapack.is_accelerator() and len(devices) < max(2, min(cores(), n_calls)):
            return None
    is_list = isinstance(devices, Sequence) and all(isinstance(each, jax.Device) for each in devices)
    if not is_list or not devices or len(set(devices)) < len(devices):
        raise DataError(
            f"devices= must be a list of different devices, as from jax.devices(); got {devices!r}."
        )
    if len(kinds := sorted({each.platform for each in devices})) > 1:
        raise DataError(f"devices= must be of one kind, and these are {listing(kinds)}.")
    if len(devices) % shards:
        raise DataError(f"shards={shards} must divide the number of devices, which is {len(devices)}.")
    if {each.process_index for each in devices} not in ({jax.process_index()}, {*range(jax.process_count())}):
        raise DataError("devices= must be of this process alone, or include some of every process.")
    return np.array(devices).reshape(-1, shards)


def needed_rows(mesh: np.ndarray, n_calls: int) -> np.ndarray:
    """The fewest rows that finish as soon as all would. No process can be left out."""
    return mesh if spans_processes(mesh) else mesh[: -(-n_calls // -(-n_calls // len(mesh)))]


def spans_processes(mesh: np.ndarray | None) -> bool:
    """Whether some devices belong to other processes of `jax.distributed`."""
    return mesh is not None and any(each.process_index != jax.process_index() for each in mesh.flat)


def is_leader(mesh: np.ndarray | None) -> bool:
    """Whether this process is the one that writes for all that share a run."""
    return not spans_processes(mesh) or jax.process_index() == 0


def require_agreement(mesh: np.ndarray | None, facts: dict[str, Any]) -> None:
    """Refuse a run whose processes differ in any of these, which must be JSON. Every process must ask."""
    if not spans_processes(mesh):
        return
    digests = [hashlib.sha256(json.dumps(fact, sort_keys=True).encode()).digest() for fact in facts.values()]
    found = process_allgather(np.array([[*digest] for digest in digests], np.uint8))
    if others := [name for place, name in enumerate(facts) if np.ptp(found[:, place], axis=0).any()]:
        raise DataError(
            f"The {len(found)} processes differ in their {', '.join(others)}. "
            "Each must make the same call, and see the same files."
        )
