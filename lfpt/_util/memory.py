"""How much more memory this process may take."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from lfpt._util.messages import DataError

GROUPS = Path("/sys/fs/cgroup")
OWN_GROUPS = Path("/proc/self/cgroup")
# Versions 2 and 1 of Linux's control groups: the folder, the limit, and the use that cannot be given back.
GROUP_FILES = {"": ("", "memory.max", "anon"), "memory": ("memory", "memory.limit_in_bytes", "total_rss")}


def require_memory(needed: float, task: str, way: str, reserved: float = 0) -> None:
    """Refuse a task that would be killed. `reserved` is address space that it takes without using it."""
    free = min(psutil.virtual_memory().available, *_room_in_groups(), *_room_in_limits(reserved), sys.maxsize)
    if needed > free:
        raise DataError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {max(free, 0) / 1e9:,.1f} GB is free. {way}"
        )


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
