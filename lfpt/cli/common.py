"""What the commands share: their exit statuses, their way with errors, and lists in one word."""

import csv
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer

import lfpt
from lfpt._util.messages import DataError

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130
# A keyword in a message, whose flag the message does not name.
KEYWORD = re.compile(
    r"(?<![\w'\"-])(missing|where|blank|carry|wide|visits|date_order|zone|encoding|decimal|sheet|checkpoint|grid"
    r"|slopes|missing_covariates)="
)


def split(text: str) -> list[str]:
    """The cells of a list with commas."""
    return [cell for row in csv.reader(text.splitlines(), skipinitialspace=True) for cell in row]


def named(flag: str, entries: list[str] | None, example: str) -> dict[str, str]:
    """The uses of a flag that takes NAME=VALUE."""
    found = {}
    for entry in entries or ():
        name, equals, text = (part.strip() for part in entry.partition("="))
        if not equals or name in found:
            raise DataError(f'Give each name once, like {flag} "{example}"; got {entry!r}.')
        found[name] = text
    return found


@contextmanager
def reporting() -> Iterator[None]:
    """Show warnings and expected errors as plain messages on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"Warning: {message}", err=True)
        try:
            yield
        except DataError as error:
            flags = dict.fromkeys(f"--{name.replace('_', '-')}" for name in KEYWORD.findall(str(error)))
            typer.echo(f"Error: {error}" + f" (As flags: {', '.join(flags)}.)" * bool(flags), err=True)
            raise typer.Exit(BAD_INPUT) from None
        except MemoryError:
            typer.echo("Error: The memory ran out. Free some, or take a coarser --grid.", err=True)
            raise typer.Exit(FAILED) from None
        except lfpt.SamplingError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(FAILED) from None


@contextmanager
def stopping(can_resume: bool) -> Iterator[None]:
    """End with a plain message after Ctrl-C."""
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("Stopped." + " Run the same command again to go on from here." * can_resume, err=True)
        raise typer.Exit(INTERRUPTED) from None
