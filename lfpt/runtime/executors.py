"""Tasks on any `concurrent.futures` executor or, without one, in turn."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import closing, redirect_stdout
from functools import partial
from typing import Any, TypeVar

import cloudpickle
from tqdm.auto import tqdm

from lfpt._util.memory import NO_WORKER_LIMIT
from lfpt._util.messages import DataError

T = TypeVar("T")


def as_executor(executor: Any) -> Executor | None:
    """The option `executor=`, which may be a Dask client too."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor()
    if not isinstance(executor, Executor | None):
        raise DataError(
            f"executor= must be a concurrent.futures executor or a Dask client; got {executor!r}."
        )
    return executor


def outcomes(
    tasks: Sequence[Callable[[], T]], executor: Executor | None, progress: bool
) -> Iterator[tuple[int, T | Exception]]:
    """Each task's position with its result or its error, as it ends. Closing cancels those not begun."""
    if executor is None:
        yield from enumerate(map(_attempt, tasks))
        return
    futures: dict[Future[bytes], int] = {}
    is_shown = progress and sys.stderr is not None
    try:
        for place, task in enumerate(tasks):
            # cloudpickle carries a kernel that was written in a notebook. Dask would merge equal calls.
            futures[executor.submit(_work, cloudpickle.dumps(task), uuid.uuid4().hex)] = place
        for future in tqdm(as_completed(futures), "Fits", len(tasks), file=sys.stderr, disable=not is_shown):
            yield futures.pop(future), _attempt(partial(_received, future))
    finally:
        for future in futures:
            future.cancel()


def results(tasks: Sequence[Callable[[], T]], executor: Executor | None, progress: bool) -> list[T]:
    """Every task's result, in order, or else the first error."""
    found = {}
    with closing(outcomes(tasks, executor, progress)) as source:  # type: ignore[type-var]
        for place, outcome in source:
            if isinstance(outcome, Exception):
                raise outcome
            found[place] = outcome
    return [found[place] for place in range(len(tasks))]


def _attempt(task: Callable[[], T]) -> T | Exception:
    try:
        return task()
    except Exception as error:
        return error


def _received(future: Future[bytes]) -> Any:
    if type(error := future.exception()).__name__ == "KilledWorker":  # Dask may not be installed.
        raise DataError(
            f"Each Dask worker that took this fit died, most likely at its memory limit. {NO_WORKER_LIMIT}"
        ) from error
    return pickle.loads(future.result())


def _work(task: bytes, _: str = "") -> bytes:
    """What a worker runs. JAX hangs in a forked process, which therefore hands the task to a new one."""
    if multiprocessing.parent_process() and multiprocessing.get_start_method(allow_none=True) == "fork":
        command = [sys.executable, "-c", f"import {__name__}; {__name__}._serve()"]
        settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        return subprocess.run(command, input=task, stdout=subprocess.PIPE, env=settings, check=True).stdout
    try:
        outcome = _attempt(lambda: pickle.loads(task)())
    except KeyboardInterrupt:  # Without the draws that it may hold.
        raise KeyboardInterrupt from None
    if isinstance(outcome, Exception) and not isinstance(outcome, DataError):
        outcome.add_note("On the worker:\n" + "".join(traceback.format_tb(outcome.__traceback__)))
    return cloudpickle.dumps(outcome)


def _serve() -> None:
    with redirect_stdout(sys.stderr):
        outcome = _work(sys.stdin.buffer.read())
    sys.stdout.buffer.write(outcome)
