"""The start of the command `lfpt`, and of `python -m lfpt`."""

import gc


def _run() -> None:
    """What the imports make lasts as long as the process, so the collector is spared every look at it."""
    gc.disable()
    from lfpt.cli import app

    gc.freeze()
    gc.enable()
    app(prog_name="lfpt")


if __name__ == "__main__":
    _run()
