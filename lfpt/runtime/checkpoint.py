"""A run's progress in a folder. The format is described in docs/reference/file-format.md."""

import json
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from lfpt._util.messages import DataError
from lfpt._util.writing import HeldError, discard, remove_partials, replacing, retried, try_writing
from lfpt.runtime.snapshot import Snapshot
from lfpt.runtime.store import Run, Store

# Version 2 has the layout of 1. It tells that the run's default model was not the paper's.
FORMAT_VERSION = 2
STATE, LOCK, DRAWS = "state.npz", "lfpt.lock", "draws-*-*.npz"
# With the block that is under way and the one that is repeated, a stop loses under five seconds.
SECONDS_APART = 1.5
# The most in one file of draws, which is read whole.
FILE_BYTES = 2**28
# A save that was refused has held the run up for some seconds, so the next is not tried soon.
SECONDS_AFTER_REFUSAL = 60
WAY_OUT = "Delete that folder, or name another with checkpoint=."
DAMAGE = (OSError, EOFError, LookupError, TypeError, ValueError, RuntimeError, zipfile.BadZipFile)


class OtherRunError(DataError):
    """The checkpoint is that of another run."""


class Checkpoint:
    """Each save adds the new draws as a file, then replaces the state, which lists the files that count."""

    def __init__(self, folder: Path, identity: dict[str, Any], is_writer: bool, is_former: bool) -> None:
        self.folder, self._identity, self._is_writer = folder, json.loads(json.dumps(identity)), is_writer
        self._files: list[str] = []
        self._format = 1 if is_former else FORMAT_VERSION
        self._size, self._thinning, self._saved_at = 0, 0, time.monotonic()
        self._is_held = False

    @property
    def is_due(self) -> bool:
        """Whether it is time to save."""
        return time.monotonic() - self._saved_at > (SECONDS_AFTER_REFUSAL if self._is_held else SECONDS_APART)

    def load(self, store: Store) -> Run | None:
        """Fill an empty store with what was saved last, if anything. One file at a time is held twice."""
        if not (self.folder / STATE).exists():
            return None
        try:
            state = _read(self.folder / STATE)
            about = json.loads(state["about"].tobytes())
            self._check(about)
            parts = (_read(self.folder / Path(name).name) for name in about["files"])
            store.fill(about["iterations"], about["thinning"], parts)
            snapshot = Snapshot.from_bytes(state["cursor"])
            run = Run(store.values, store.iterations, store.thinning, about["seconds"], snapshot)
        except DataError:
            raise
        except DAMAGE as error:
            raise DataError(
                f"'{self.folder}' is no checkpoint, or it is damaged ({error}). {WAY_OUT}"
            ) from error
        self._files, self._size, self._thinning = about["files"], run.size, run.thinning
        return run

    def save(self, run: Run) -> None:
        """A failure, or a kill at any point, leaves the last save as it was. A refusal ends no run."""
        self._saved_at = time.monotonic()
        if not self._is_writer:
            return
        files, first = (self._files, self._size) if run.thinning == self._thinning else ([], 0)
        about = {"format": self._format, "identity": self._identity, "seconds": run.seconds}
        try:
            step = max(1, FILE_BYTES // (1 + sum(x[:, :1].nbytes for x in run.values.values())))
            for start in range(first, run.size, step):
                files = [*files, f"draws-{run.thinning}-{start}.npz"]
                _write(
                    self.folder / files[-1], {k: x[:, start : start + step] for k, x in run.values.items()}
                )
            about |= {"iterations": run.iterations, "thinning": run.thinning, "files": files}
            state = {"about": np.frombuffer(json.dumps(about).encode(), np.uint8)}
            _write(
                self.folder / STATE, state | {"cursor": run.snapshot.to_bytes()} if run.snapshot else state
            )
        except HeldError as error:
            if not self._is_held:
                message = f"The checkpoint is behind the run, which goes on and will try again. {error}"
                warnings.warn(message, stacklevel=2)
            self._is_held = True
            return
        except DataError as error:
            raise DataError(
                f"{error} Mend that, and the same call goes on from the last checkpoint."
            ) from error
        for name in set(self._files) - set(files):
            discard(self.folder / name)
        self._files, self._size, self._thinning, self._is_held = files, run.size, run.thinning, False

    def discard(self) -> None:
        """Delete what was saved, for another run to take its place."""
        if self._is_writer:
            _empty(self.folder)

    def _check(self, about: dict[str, Any]) -> None:
        if about["format"] > FORMAT_VERSION:
            raise DataError(f"The checkpoint in '{self.folder}' is from a later lfpt. Upgrade lfpt.")
        if others := [name for name, x in about["identity"].items() if self._identity.get(name) != x]:
            raise OtherRunError(
                f"The checkpoint in '{self.folder}' is of a run that differs in its {', '.join(others)}. "
                f"{WAY_OUT}"
            )


@contextmanager
def open_checkpoint(
    folder: Path, identity: dict[str, Any], is_writer: bool, is_former: bool
) -> Iterator[Checkpoint]:
    """Make the folder, see that it can be written, and keep other runs out. One process of a run writes."""
    if not is_writer:
        yield Checkpoint(folder, identity, is_writer, is_former)
        return
    with _locked(folder):
        remove_partials(folder)
        yield Checkpoint(folder, identity, is_writer, is_former)


def saved_grid(folder: Path) -> str | None:
    """The digest of the grid of any run in a folder."""
    return _peek(folder, lambda about: about["identity"]["grid"])


def saved_warmup(folder: Path) -> int | None:
    """The length of warm-up of any run in a folder."""
    return _peek(folder, lambda about: about["identity"]["warmup"])


def early_model(folder: Path) -> dict[str, Any] | None:
    """The model's keywords, if the folder has a run that was begun when the paper's model was the default."""
    return _peek(folder, lambda about: about["identity"]["model"] if about["format"] == 1 else None)


def _peek(folder: Path, pick: Callable[[Any], Any]) -> Any:
    """`Checkpoint.load` names any damage."""
    try:
        with retried(lambda: np.load(folder / STATE, allow_pickle=False)) as state:
            return pick(json.loads(state["about"].tobytes()))
    except DAMAGE:
        return None


def remove_checkpoint(folder: Path) -> None:
    """Delete a checkpoint's own files, and the folder if they were all that it held."""
    if folder.is_dir():
        with _locked(folder):
            _empty(folder)
        with suppress(OSError):
            retried(lambda: (folder / LOCK).unlink(missing_ok=True))
            retried(folder.rmdir)


def _empty(folder: Path) -> None:
    """The state goes first, so that no state is left without its draws."""
    remove_partials(folder)
    try:
        for path in folder / STATE, *folder.glob(DRAWS):
            retried(partial(path.unlink, missing_ok=True))
    except OSError as error:
        message = f"The checkpoint in '{folder}' could not be deleted: {error.strerror}. Delete it yourself."
        warnings.warn(message, stacklevel=2)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)  # It will hold each subject's curve.
        try_writing(folder)
        lock.acquire()
    except Timeout:
        raise DataError(
            f"Another run is using the checkpoint in '{folder}'. Wait for it, or stop it."
        ) from None
    except OSError as error:
        raise DataError(f"Cannot keep a checkpoint in the folder '{folder}': {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


def _read(path: Path) -> dict[str, np.ndarray]:
    with retried(lambda: path.open("rb")) as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return dict(archive)


def _write(path: Path, arrays: dict[str, Any]) -> None:
    with replacing(path, like=path.with_name(STATE)) as new, retried(lambda: new.open("wb")) as file:
        np.savez(file, **arrays)
