"""Ctrl-C, which must not leave the stored draws half changed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lfpt.runtime.store import Run


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run, with what had been drawn."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run = run


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the end of a short piece of work."""
    usual, held = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if held:
        usual(*held[0])
