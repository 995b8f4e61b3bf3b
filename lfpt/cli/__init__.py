"""The command line. JAX is imported only by a command that needs it, once its input has been checked."""

import codecs
import io
import sys
from typing import Annotated

import typer

import lfpt
from lfpt.cli import answers, extending, fitting, joint, reading

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"lfpt {lfpt.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Probability curves for longitudinal yes/no and ordered responses.

    Exit status: 0 for success, 2 for bad input, 3 if a fit did not converge (its files are still written),
    130 after Ctrl-C.
    """
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            _take_any_text(stream)


def _take_any_text(stream: io.TextIOWrapper) -> None:
    """A file or a pipe gets UTF-8, which holds any label. A terminal shows what it lacks as escapes."""
    is_kept = stream.isatty() or codecs.lookup(stream.encoding).name.startswith("utf")
    stream.reconfigure(encoding=None if is_kept else "utf-8", errors="backslashreplace")


for command in (
    fitting.demo,
    reading.describe,
    fitting.fit,
    joint.joint,
    extending.extend,
    answers.curves,
    answers.contrast,
    answers.time_in,
    answers.tipping_point,
    answers.predict,
    answers.checks,
    answers.effects,
    answers.associations,
    answers.network,
):
    app.command()(command)
