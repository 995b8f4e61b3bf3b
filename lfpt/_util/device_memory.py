"""The memory of an accelerator, as its allocator reports it. A CPU's reports none."""

from collections.abc import Iterable
from typing import Any

import jax

from lfpt._util.messages import DataError

# Taken for a device that does not say.
USUAL_BYTES = 8e9


def capacity() -> float:
    """That of the device which code is being traced for."""
    chosen = jax.config.values["jax_default_device"]
    device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
    return _figures(device).get("bytes_limit") or USUAL_BYTES


def require_room(program: Any, devices: Iterable[Any]) -> None:
    """Refuse a compiled program that one of these devices could not run. Its arguments are there already."""
    for device in devices:
        if (limit := (figures := _figures(device)).get("bytes_limit")) and (use := program.memory_analysis()):
            needed = use.temp_size_in_bytes + use.output_size_in_bytes
            if needed > (free := limit - figures.get("bytes_in_use", 0)):
                raise DataError(
                    f"The chains need {needed / 1e9:,.1f} GB on the device {device}, "
                    f"and {free / 1e9:,.1f} GB is free. Take fewer chains=, a coarser grid=, or more "
                    'devices=. Or fit on the CPU, inside `with jax.default_device("cpu"):`.'
                )


def _figures(device: Any) -> dict[str, int]:
    return device.memory_stats() or {}
