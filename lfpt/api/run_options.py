"""The options of `fit` that say how to run the chains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from lfpt._util.messages import DataError, whole_number

# JAX takes a seed of 64 bits, and counts iterations in 32.
LARGEST_SEED = 2**63 - 1
MOST_ITERATIONS = 10**9
MOST_CHAINS = 4_096


@dataclass(frozen=True)
class RunOptions:
    """Checked as they are made."""

    sampler: str = "auto"
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    seed: int = 0
    progress: bool = True
    devices: Sequence[Any] | None = None
    shards: int = 1

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0, LARGEST_SEED)
        whole_number("chains", self.chains, 1, MOST_CHAINS)
        whole_number("shards", self.shards, 1)
        for name, least in ("warmup", 0), ("draws", 1):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least, MOST_ITERATIONS)

    def for_executor(self, executor: Any) -> "RunOptions":
        """The same for a worker, if there is an executor. Its bar would be out of sight."""
        if executor is not None and self.devices is not None:
            raise DataError("Each worker of an executor uses its own devices. Leave devices= out.")
        return self if executor is None else replace(self, progress=False)
