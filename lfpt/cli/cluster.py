"""The flag `--scheduler`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from lfpt._util.messages import DataError


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at this address, or None for none."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError("--scheduler needs Dask. Install lfpt with its extra: lfpt[dask].") from None
    try:
        # Dask would take an empty address as a wish for a cluster of its own.
        client = Client(address or ":", set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at {address!r} ({error}). Check --scheduler.") from None
    with client:
        if not client.nthreads():
            typer.echo("The scheduler has no workers yet. Waiting for one.", err=True)
        yield client
