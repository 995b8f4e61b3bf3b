"""How much more memory this process may take."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from lfpt._util.messages import DataError

GROUPS = Path("/sys/fs/cgroup")
OWN_GROUPS = Path("/proc/self/cgroup")
# Versions 2 and 1 of Linux's control groups: the folder, the limit, and the use that cannot be given back.
GROUP_FILES = {"": ("", "memory.max", "anon"), "memory": ("memory", "memory.limit_in_bytes", "total_rss")}
# The variable of the environment that takes the place of every estimate of what is free.
OVERRIDE = "LFPT_FREE_MEMORY_GB"
NO_WORKER_LIMIT = "Start the workers with --memory-limit 0, or a LocalCluster with memory_limit=0."


def require_memory(needed: float, task: str, way: str, reserved: float = 0) -> None:
    """Refuse a task that would be killed. `reserved` is address space that it takes without using it."""
    need = f"{task} needs about {needed / 1e9:,.1f} GB of memory"
    if (free := _stated_room()) is not None:
        if needed > free:
            raise DataError(f"{need}, and {OVERRIDE} allows {free / 1e9:,.1f} GB. {way}")
        return
    free = min(_room_on_machine(), *_room_in_groups(), *_room_in_limits(reserved), sys.maxsize)
    if needed > free:
        raise DataError(
            f"{need}, and {max(free, 0) / 1e9:,.1f} GB is free. {way} "
            f"To try all the same, set the environment variable {OVERRIDE} to inf."
        )
    for room in _room_in_worker():
        if needed > room:
            raise DataError(
                f"{need}, and this Dask worker's limit leaves {max(room, 0) / 1e9:,.1f} GB. {NO_WORKER_LIMIT}"
            )


def _stated_room() -> float | None:
    if not (text := os.environ.get(OVERRIDE, "").strip()):
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return float(text) * 1e9
    raise DataError(f"{OVERRIDE} must be a number of gigabytes, such as 12, or inf; got {text!r}.")


def _room_on_machine() -> int:
    memory = psutil.virtual_memory()
    if sys.platform != "darwin":
        return memory.available
    # macOS keeps few pages idle, and psutil counts only those. It compresses or swaps any that are not wired.
    return max(memory.available, memory.total - getattr(memory, "wired", 0) - _resident())


def _room_in_worker() -> Iterator[float]:
    """Under the limit of a Dask worker, which by default is its threads' share of the machine's memory."""
    try:
        worker = sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return
    settings = sys.modules["dask"].config.get("distributed.worker.memory")
    # Its nanny kills it past one share of the limit. Past a lower one, it starts no further task.
    shares = [settings[name] for name in ("pause", "terminate") if settings[name]]
    if worker.nanny and worker.memory_manager.memory_limit and shares:
        yield min(shares) * worker.memory_manager.memory_limit - _resident_at_first()


def _resident() -> int:
    return psutil.Process().memory_info().rss


# What a worker keeps from one fit is mostly compiled code, which the next fit's estimate counts again.
_resident_at_first = cache(_resident)


def _room_in_groups() -> Iterator[int]:
    """Under the caps that containers and SLURM set, on this process's group and those above it."""
    with suppress(OSError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controller, own = line.split(":", 2)
            if controller in GROUP_FILES:
                top, limit, use = GROUP_FILES[controller]
                for place in (Path(own.lstrip("/")), *Path(own.lstrip("/")).parents):
                    yield from _room_in_group(GROUPS / top / place, limit, use)


def _room_in_group(folder: Path, limit: str, use: str) -> Iterator[int]:
    with suppress(OSError, ValueError, KeyError):  # No such group here, or no limit on it.
        uses = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        yield int((folder / limit).read_text()) - int(uses[use])


def _room_in_limits(reserved: float) -> Iterator[float]:
    """Under `ulimit -v` and `ulimit -d`."""
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken - reserved
