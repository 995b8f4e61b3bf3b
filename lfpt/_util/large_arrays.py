"""Arrays too large to hold in memory, mapped from a temporary file that goes when they do."""

import mmap
import os
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

# A larger array goes to the disk, if that leaves it so much room.
MOST_IN_MEMORY, SPARE_DISK = 2**31, 2**30


def zeros(shape: tuple[int, ...], kind: np.dtype) -> np.ndarray:
    """A new array: on the disk if it is large and the disk takes it, and else in memory."""
    if size := bytes_on_disk([int(np.prod(shape)) * kind.itemsize]):
        with suppress(OSError), tempfile.TemporaryFile() as file:
            file.truncate(size)
            # A mapped file that finds its disk full ends the process, so its room is taken now.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            return np.ndarray(shape, kind, mmap.mmap(file.fileno(), size))
    return np.zeros(shape, kind)


def bytes_on_disk(sizes: Iterable[int]) -> int:
    """How much of arrays of these sizes would take no memory."""
    total = sum(size for size in sizes if size > MOST_IN_MEMORY)
    return total if total and total + SPARE_DISK <= _free_disk() else 0


def release(array: np.ndarray) -> None:
    """Let the pages of an array from `zeros` leave this process's memory. What they hold is kept."""
    if isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.base.madvise(mmap.MADV_DONTNEED)


def _free_disk() -> int:
    """In the folder for temporary files, which some systems keep in memory."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()).resolve()
        mounts = [each for each in psutil.disk_partitions(all=True) if folder.is_relative_to(each.mountpoint)]
        nearest = max(reversed(mounts), key=lambda each: len(each.mountpoint), default=None)
        return 0 if nearest and nearest.fstype in ("tmpfs", "ramfs") else shutil.disk_usage(folder).free
    return 0
