"""Compiled samplers, kept on disk for later processes."""

import glob
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from lfpt._util.sharing import shared
from lfpt._util.writing import try_writing

# JAX drops the entries that were used longest ago. A sweep takes about 1 MB.
MOST_BYTES = 2**28
# JAX's warning, and the ends of the names of an entry and of the file that says when it was last used.
UNREADABLE = "Error reading persistent compilation cache entry for '"
ENTRY, LAST_USE = "-cache", "-atime"

T = TypeVar("T")


def through_cache(compiling: Callable[[], T]) -> T:
    """Call a function that compiles, and replace any entry of the cache that it finds damaged.

    JAX writes an entry in place, so a kill or a full disk cuts it short, and never writes over one.
    """
    deleted: set[Path] = set()
    with kept_on_disk():
        while True:
            try:
                with _raising_if_unreadable():
                    return compiling()
            except UserWarning as warning:
                if not str(warning).startswith(UNREADABLE):
                    raise
                gone = _delete_entry(warning)
            if gone <= deleted:
                return compiling()
            deleted |= gone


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
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        try_writing(folder)
        for entry in folder.glob(f"*{ENTRY}"):  # JAX 0.10 adds nothing to a cache where one lacks this.
            if not (used := entry.with_name(entry.name.removesuffix(ENTRY) + LAST_USE)).exists():
                used.touch()
    except OSError:
        return None
    return folder


def _configure(folder: str | None, most_bytes: int) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_compilation_cache_max_size", most_bytes)
    compilation_cache.reset_cache()


class _OnThisThread:
    """Stands for the pattern of a filter of warnings, which all threads share."""

    pattern = UNREADABLE

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self.thread and text.startswith(self.pattern)


@contextmanager
def _raising_if_unreadable() -> Iterator[None]:
    """`catch_warnings` would undo what other threads do to the filters during a compilation."""
    pattern = _OnThisThread()
    entry = ("error", pattern, UserWarning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # Another thread may have copied the filters.
        with suppress(ValueError):
            filters.remove(entry)


def _delete_entry(warning: UserWarning) -> set[Path]:
    """The warning names only the function. Unless the reader's frame has the key, all of that name go."""
    if isinstance(cause := warning.__context__, TimeoutError):  # Another process has the cache's lock.
        return set()
    name = str(warning).removeprefix(UNREADABLE).partition("'")[0]
    key = cause.__traceback__.tb_frame.f_locals.get("cache_key") if cause and cause.__traceback__ else None
    stem = glob.escape(key) if isinstance(key, str) else f"{glob.escape(name)}-*"
    gone = set()
    with suppress(OSError):
        for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(stem + ENTRY):
            path.unlink(missing_ok=True)
            gone.add(path)
    return gone
