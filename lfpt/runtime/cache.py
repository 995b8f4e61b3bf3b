"""Compiled samplers, kept on disk for later processes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from lfpt._util.sharing import shared

# JAX drops the entries that were used longest ago. A sweep takes about 1 MB.
MOST_BYTES = 2**28


@shared
@contextmanager
def kept_on_disk() -> Iterator[None]:
    """Turn JAX's persistent cache on for a while, unless the user has set it up or turned it off."""
    is_free = jax.config.values["jax_compilation_cache_dir"] is None
    folder = _folder() if is_free and jax.config.values["jax_enable_compilation_cache"] else None
    if folder is None:
        yield
        return
    usual_bytes = jax.config.values["jax_compilation_cache_max_size"]
    _configure(str(folder), MOST_BYTES)
    try:
        yield
    finally:
        _configure(None, usual_bytes)


def _folder() -> Path | None:
    """The user's own folder for caches, if it can be written. Without one, each process compiles."""
    folder = platformdirs.user_cache_path("lfpt") / "compiled"
    with suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


def _configure(folder: str | None, most_bytes: int) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_compilation_cache_max_size", most_bytes)
    compilation_cache.reset_cache()
