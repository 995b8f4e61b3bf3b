"""What the sampler needs to know of the machine."""

import os

import jax


def is_accelerator() -> bool:
    """Whether to batch everything for a GPU, or to take one chain at a time on each core of a CPU."""
    return jax.default_backend() != "cpu"


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
