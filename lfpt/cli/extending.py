"""The command that draws more for a saved fit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lfpt._util.messages import DataError, whole_number
from lfpt._util.writing import remove_partials
from lfpt.api import output
from lfpt.cli.answers import Saved
from lfpt.cli.common import NOT_CONVERGED, reporting, stopping
from lfpt.cli.fitting import Checkpoint, NoCheckpoint, Overwrite, Progress, Reference, Shards, reference_arm

if TYPE_CHECKING:
    from lfpt.api.results import Fit
    from lfpt.posterior.draws import Posterior


def extend(
    saved: Saved,
    draws: Annotated[
        int | None,
        typer.Option(
            help="Further iterations of each chain. By default until converged, or if it is, twice as long."
        ),
    ] = None,
    folder: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Write the results here, and leave FIT alone."),
    ] = None,
    progress: Progress = True,
    overwrite: Overwrite = False,
    checkpoint: Checkpoint = None,
    no_checkpoint: NoCheckpoint = False,
    shards: Shards = 1,
    reference: Reference = None,
) -> None:
    """Draw more for a saved fit, in place, and for a fit.nc write the results beside it again.

    The saved fit is replaced last, so a failure leaves it as it was. If stopped, the same command resumes.
    """
    with reporting(), stopping(can_resume=not no_checkpoint):
        if checkpoint and no_checkpoint:
            raise DataError("Give --checkpoint or --no-checkpoint, and not both.")
        whole_number("draws", 1 if draws is None else draws, 1)
        from lfpt.api.results import Fit
        from lfpt.io.saved_file import read_posterior
        from lfpt.runtime.checkpoint import remove_checkpoint

        saved = saved.expanduser()
        earlier = read_posterior(saved)
        target = folder / output.FIT if folder else saved.resolve() if saved.is_symlink() else saved
        # A file of another name is no folder's fit, and what lies beside it may be another's.
        place, has_results = target.parent, target.name == output.FIT
        own = place / (output.CHECKPOINT if has_results else f"{target.name}.{output.CHECKPOINT}")
        kept = None if no_checkpoint else checkpoint or own
        arm = reference_arm(reference)
        names = output.result_names(earlier.panel, arm) * has_results
        with _as_private_as(saved):
            output.prepare_run(place, names, overwrite or _is_same(target, saved), can_resume=kept == own)
            how = {"progress": progress, "shards": shards}
            result = Fit(_extended(earlier, draws, kept, kept == own, overwrite, how))
            result._warn(stacklevel=2)
            _write(result, target, has_results, arm)
        if kept == own or overwrite:
            remove_checkpoint(own)
    typer.echo(f"{result}\n\nResults are in '{place if has_results else target}'.")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _extended(
    earlier: "Posterior", draws: int | None, kept: Path | None, is_own: bool, overwrite: bool, how: Any
) -> "Posterior":
    """The results' own checkpoint, if it is of another run, gives way to `overwrite`."""
    from lfpt.api import running
    from lfpt.runtime.checkpoint import OtherRunError, remove_checkpoint

    try:
        return running.extended(earlier, draws, kept, **how)
    except OtherRunError as error:
        if not (kept and is_own and overwrite):
            raise DataError(f"{error}{' Or add --overwrite.' * is_own}") from None
        remove_checkpoint(kept)
    return running.extended(earlier, draws, kept, **how)


def _write(fit: "Fit", target: Path, has_results: bool, reference: Any) -> None:
    """The fit comes last: once it is replaced, the same command would add as many draws again."""
    if has_results:
        remove_partials(target.parent)
        output.write_answers(fit, target.parent, reference)
        output.write_figure(output.draw_figure(fit), target.parent)
    fit.save(target)


def _is_same(first: Path, second: Path) -> bool:
    with suppress(OSError):
        return first.samefile(second)
    return False


@contextmanager
def _as_private_as(source: Path) -> Iterator[None]:
    """New files and folders are closed to the group, and to others, if the source is."""
    mode, usual = source.stat().st_mode, os.umask(0o077)
    os.umask(usual | sum(bits for bits in (0o070, 0o007) if not mode & bits))
    try:
        yield
    finally:
        os.umask(usual)
