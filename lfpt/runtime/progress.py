"""A progress bar, in a terminal or a notebook, whose end moves with the estimate of how long is needed."""

import sys

from tqdm.auto import tqdm


def open_bar(total: int, shown: bool) -> tqdm:
    """A bar that waits for compilation. A program with no console has no standard error to show it on."""
    if sys.stderr is None:
        return tqdm(total=total, disable=True)
    return tqdm(
        desc="Compiling", total=total, disable=not shown, file=sys.stderr, smoothing=0.1, mininterval=_pause()
    )


def show(bar: tqdm, done: int, stage: str) -> None:
    """Move the bar. Its clock starts at the first call, or compilation would count in the time left."""
    if bar.disable:
        return
    if bar.desc.startswith("Compiling"):
        bar.reset()
        bar.n = bar.last_print_n = bar.initial = done
    if not bar.desc.startswith(stage):
        bar.set_description(stage)
    bar.update(done - bar.n)


def move_end(bar: tqdm, total: int, status: str | None = None) -> None:
    """Set a new total, and say how far convergence is."""
    bar.total = total
    if hasattr(bar, "container"):  # A notebook's widget keeps its own total.
        bar.container.children[1].max = total
    if status:
        bar.set_postfix_str(status, refresh=False)


def _pause() -> float:
    """Seconds between updates. A log keeps every one, where a terminal overwrites them."""
    return 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0
