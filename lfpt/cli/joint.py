"""The command that fits several items together."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lfpt._util.messages import DataError
from lfpt._util.writing import remove_partials
from lfpt.api import joint_output, output
from lfpt.cli import fitting, reading
from lfpt.cli.common import reporting, split, stopping
from lfpt.data.items import read_items
from lfpt.data.panel import Panel
from lfpt.data.parsing.labels import label_from_text

if TYPE_CHECKING:
    from lfpt.api.joint import JointFit

RUNNING = ("sampler", "chains", "warmup", "draws", "seed", "progress")


def joint(
    context: typer.Context,
    file: reading.File,
    folder: fitting.Folder,
    responses: Annotated[str, typer.Option(metavar="A,B,C", help="The items' columns, two or more.")],
    subject: reading.Subject = "subject",
    time: reading.Time = "time",
    scales: Annotated[
        list[str] | None,
        typer.Option(
            "--levels",
            metavar="A,B,C",
            help="All the items' levels, lowest first. Or one item's, as in sad=no,yes: repeat for more.",
        ),
    ] = None,
    missing: reading.Missing = None,
    where: reading.Where = None,
    blank: reading.Blank = None,
    carry: reading.Carry = None,
    covariates: reading.Covariates = None,
    varying: reading.Varying = None,
    slopes: reading.Slopes = None,
    missing_covariates: Annotated[
        str, typer.Option(metavar="NAME", help="For a row that lacks one: refuse or drop.")
    ] = "refuse",
    cluster: reading.Cluster = None,
    grid: reading.Grid = None,
    visits: reading.Visits = None,
    origin: reading.Origin = None,
    date_order: reading.DateOrder = None,
    zone: reading.Zone = None,
    encoding: reading.Encoding = None,
    decimal: reading.Decimal = None,
    sheet: reading.Sheet = None,
    priors: fitting.PriorTexts = None,
    sampler: Annotated[str, typer.Option(metavar="NAME", help="auto, gibbs, hybrid or nuts.")] = "auto",
    chains: fitting.Chains = 4,
    warmup: fitting.Warmup = None,
    draws: fitting.Draws = None,
    seed: fitting.Seed = 0,
    progress: fitting.Progress = True,
    overwrite: fitting.Overwrite = False,
    checkpoint: fitting.Checkpoint = None,
    no_checkpoint: fitting.NoCheckpoint = False,
) -> None:
    """Fit several items together, and write fit.nc, their tables, their figures and report.html.

    The tables are summary.csv, associations.csv and curves.csv, and with covariates effects.csv. Lags of the
    items, as in --covariates "lag(worry) + lag(tired)", give network.csv and network.png. If it is stopped,
    the same command resumes.
    """
    with reporting():
        if checkpoint and no_checkpoint:
            raise DataError("Give --checkpoint or --no-checkpoint, and not both.")
        if missing_covariates == "impute":
            raise DataError(
                "A joint fit imputes nothing. Give --missing-covariates drop, or fit each item by lfpt fit."
            )
        names, own = split(responses), folder / output.CHECKPOINT
        panels = read_items(file, names, levels=_levels(scales, names), **reading.reading_options(context))
        kept = None if no_checkpoint else checkpoint or own
        output.prepare_run(folder, joint_output.result_names(panels.values()), overwrite, kept == own)
        from lfpt.runtime.checkpoint import remove_checkpoint

        with stopping(can_resume=bool(kept)):
            result = _fitted(panels, context.params, kept, kept == own)
            remove_partials(folder)
            result.save(folder / output.FIT)
            joint_output.write_answers(result, folder)
        if kept == own or overwrite:
            remove_checkpoint(own)
    fitting.finish(str(result), folder, result.converged)


def _levels(entries: list[str] | None, items: list[str]) -> Any:
    """The uses of --levels, as `levels=` takes them."""
    if not entries:
        return None
    parts = [[part.strip() for part in entry.partition("=")] for entry in entries]
    own = {name: [*map(label_from_text, split(text))] for name, equals, text in parts if equals}
    if len(entries) == 1 and not own.keys() & set(items):
        return [*map(label_from_text, split(entries[0]))]
    if len(own) < len(entries):
        raise DataError("Give --levels once for all the items, or once for each of some, like sad=no,yes.")
    return own


def _fitted(panels: dict[str, Panel], flags: dict[str, Any], kept: Path | None, is_own: bool) -> "JointFit":
    """Fit, or resume, and give the warnings of `lfpt.fit_joint`."""
    from lfpt.analysis.joint_verdict import cautions
    from lfpt.api import joint as api
    from lfpt.api import joint_running
    from lfpt.api.run_options import RunOptions

    spec = api._specified(panels, fitting.chosen_priors(flags["priors"]))
    how = RunOptions(**{name: flags[name] for name in RUNNING})
    posterior = fitting.over_other_run(
        lambda: joint_running.sample(spec, how, kept), kept if is_own else None, flags["overwrite"]
    )
    result = api.JointFit(posterior)
    for warning in (
        *map(UserWarning, cautions(posterior)),
        *result._lag_warnings(),
        *result._misfit_warnings(),
    ):
        warnings.warn(warning, stacklevel=1)
    return result
