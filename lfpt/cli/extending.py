"""The command that draws more for a saved fit."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lfpt
from lfpt._util.messages import DataError, whole_number
from lfpt._util.writing import remove_partials
from lfpt.api import joint_output, output
from lfpt.cli.answers import Saved
from lfpt.cli.common import NOT_CONVERGED, reporting, stopping
from lfpt.cli.fitting import (
    Checkpoint,
    NoCheckpoint,
    Overwrite,
    Progress,
    Reference,
    Shards,
    over_other_run,
    reference_arm,
)

if TYPE_CHECKING:
    from lfpt.api.joint import JointFit
    from lfpt.api.results import Fit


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
    A joint fit is extended whole.
    """
    with reporting(), stopping(can_resume=not no_checkpoint):
        if checkpoint and no_checkpoint:
            raise DataError("Give --checkpoint or --no-checkpoint, and not both.")
        whole_number("draws", 1 if draws is None else draws, 1)
        from lfpt.io.saved_file import read_posterior
        from lfpt.io.saved_joint import is_joint_file, read_joint
        from lfpt.runtime.checkpoint import remove_checkpoint

        saved = saved.expanduser()
        if (is_joint := is_joint_file(saved)) and (reference is not None or shards != 1):
            raise DataError(f"'{saved}' is a joint fit, which takes neither --reference nor --shards.")
        earlier: Any = read_joint(saved) if is_joint else read_posterior(saved)
        target = folder / output.FIT if folder else saved.resolve() if saved.is_symlink() else saved
        # A file of another name is no folder's fit, and what lies beside it may be another's.
        place, has_results = target.parent, target.name == output.FIT
        own = place / (output.CHECKPOINT if has_results else f"{target.name}.{output.CHECKPOINT}")
        kept = None if no_checkpoint else checkpoint or own
        arm = reference_arm(reference)
        names = (
            joint_output.result_names(earlier.panels) if is_joint else output.result_names(earlier.panel, arm)
        )
        with _as_private_as(saved):
            output.prepare_run(
                place, names * has_results, overwrite or _is_same(target, saved), can_resume=kept == own
            )
            how = {"progress": progress, "shards": shards}
            result = over_other_run(
                lambda: _extended(earlier, draws, kept, how), own if kept == own else None, overwrite
            )
            for warning in *result._lag_warnings(), *result._misfit_warnings():
                warnings.warn(warning, stacklevel=1)
            _write(result, target, has_results, arm)
        if kept == own or overwrite:
            remove_checkpoint(own)
    typer.echo(f"{result}\n\nResults are in '{place if has_results else target}'.")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _extended(earlier: Any, draws: int | None, kept: Path | None, how: dict[str, Any]) -> "Fit | JointFit":
    """The longer fit, of the same kind."""
    from lfpt.api import joint_running, running
    from lfpt.api.joint import JointFit
    from lfpt.api.results import Fit
    from lfpt.posterior.joint_draws import JointPosterior

    if isinstance(earlier, JointPosterior):
        return JointFit(joint_running.extended(earlier, draws, kept, **how))
    return Fit(running.extended(earlier, draws, kept, **how))


def _write(fit: "Fit | JointFit", target: Path, has_results: bool, reference: Any) -> None:
    """The fit comes last: once it is replaced, the same command would add as many draws again."""
    if has_results:
        remove_partials(target.parent)
        if isinstance(fit, lfpt.JointFit):
            joint_output.write_answers(fit, target.parent)
        else:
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
