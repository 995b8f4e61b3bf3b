"""From a specification to a posterior: a new run of the chains, or more of an earlier one."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfpt._util.messages import DataError, whole_number
from lfpt.analysis import diagnostics, resolution
from lfpt.api.driving import Job, TooCoarseError, on_finer_grids
from lfpt.api.run_options import MOST_ITERATIONS, RunOptions
from lfpt.data.panel import Panel
from lfpt.inference.samplers import GIBBS, HYBRID, SAMPLERS, Sampler, choose_sampler, refusal
from lfpt.models.item import NO_REFIT
from lfpt.models.kernel_choice import Absent
from lfpt.models.model_data import model_data
from lfpt.models.specification import Specification
from lfpt.posterior.draws import Posterior, Settings
from lfpt.runtime import hardware
from lfpt.runtime.blocks import Chains
from lfpt.runtime.checkpoint import (
    OtherRunError,
    early_model,
    remove_checkpoint,
    saved_grid,
    saved_warmup,
)
from lfpt.runtime.footprint import draw_bytes, require_room
from lfpt.runtime.identity import digest, identity_of
from lfpt.runtime.store import Run

LABELS = ("subjects", "levels", "times", "row")
FORMER_MODEL = (
    "This run is from a release whose default was the paper's model, and that model is kept. For the present "
    'default, delete its folder or name another. model="paper" keeps it without this warning.'
)


class ConvergenceWarning(UserWarning):
    """The chains have not converged, so the fit's results are not to be trusted."""


def sample(
    spec: Specification, how: RunOptions, whole: Panel | None = None, *, checkpoint: Any = None
) -> Posterior:
    """Run the chains, on a finer grid each time that a free one proves too coarse.

    Parts of the same data share their grids and compilations if given the `whole`.
    """
    if spec.model.item:
        raise DataError(NO_REFIT)
    folder, whole = _folder(checkpoint), whole or spec.panel
    spec = as_begun(spec, [folder])
    grids = _grids(replace(spec, panel=whole), saved_grid(folder) if folder else None)
    specs = [replace(spec, panel=replace(spec.panel, grid=grid, has_free_grid=False)) for grid in grids]

    def run(coarse: Specification, finer: Specification | None) -> Posterior:
        review = partial(_review, finer=finer, how=how) if finer else None
        return _run(coarse, how, whole, folder, review=review)

    return on_finer_grids(specs, [*map(len, grids)], run, how.progress)


def as_begun(spec: Specification, folders: Sequence[Path | None]) -> Specification:
    """What the call meant to the release that began any of these checkpoints."""
    if spec.former and spec.former.model.keywords in [early_model(each) for each in folders if each]:
        return replace(spec.former, panel=spec.panel)
    return spec


def sample_over(spec: Specification, how: RunOptions, checkpoint: Path | None, overwrite: bool) -> Posterior:
    """`sample`, which may `overwrite` the checkpoint of another run."""
    try:
        return sample(spec, how, checkpoint=checkpoint)
    except OtherRunError:
        if not (overwrite and checkpoint):
            raise
    remove_checkpoint(checkpoint)
    return sample(spec, how, checkpoint=checkpoint)


def part_of(checkpoint: Any, name: str) -> Path | None:
    """The checkpoint of one of several runs, by its whole path: a worker has a working folder of its own."""
    return (folder := _folder(checkpoint)) and folder.absolute() / name


def is_run_of(posterior: Posterior, spec: Specification, how: RunOptions) -> bool:
    """Whether a posterior has the data, the model and the settings that `sample` was to be given."""
    if spec.panel.has_free_grid:
        grid = _grids(spec, digest(posterior.panel.grid))[0]
        spec = replace(spec, panel=replace(spec.panel, grid=grid, has_free_grid=False))
    saved = run_options_of(posterior)
    warmup = _warmup(how, SAMPLERS[saved.sampler], spec, saved.warmup)
    return (
        identity_of(posterior) == identity_of(spec)
        and all(list(getattr(posterior.panel, name)) == list(getattr(spec.panel, name)) for name in LABELS)
        and (how.chains, warmup, how.draws, how.seed) == (saved.chains, saved.warmup, saved.draws, saved.seed)
        and how.sampler in ("auto", saved.sampler)
    )


def _warmup(how: RunOptions, method: Sampler, spec: Specification, saved: int | None) -> int:
    """Earlier releases gave a small study the full length too, and the same call goes on with their runs."""
    if how.warmup is not None:
        return int(how.warmup)
    return method.warmup if saved == method.warmup else method.usual_warmup(spec)


def _folder(checkpoint: Any) -> Path | None:
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise DataError(f"checkpoint= must be the path of a folder; got {checkpoint!r}.")
    return None if checkpoint is None else Path(checkpoint).expanduser()


def _grids(spec: Specification, saved: str | None) -> list[np.ndarray]:
    """The grids to try in turn, from the one whose digest a checkpoint has. That may be the panel's own."""
    if not spec.panel.has_free_grid:
        return [spec.panel.grid]
    grids = resolution.grids(spec)
    for place, grid in enumerate([*grids, spec.panel.grid]):
        if digest(grid) == saved:
            return grids[place:] or [grid]
    return grids


def _review(posterior: Posterior, finer: Specification, how: RunOptions) -> None:
    """A finer grid that the memory does not hold is not taken, and the fit then warns of its own."""
    if resolution.is_coarse(posterior):
        with suppress(DataError):
            require_room(finer, how.chains, how.draws)
            raise TooCoarseError


def _run(
    spec: Specification,
    how: RunOptions,
    whole: Panel,
    folder: Path | None,
    *,
    earlier: Run | None = None,
    review: Callable[[Posterior], None] | None = None,
) -> Posterior:
    chains = int(how.chains)
    require_room(spec, chains, None if how.draws is None else int(how.draws), earlier)
    data, method = model_data(spec), choose_sampler(how.sampler, spec, how.shards)
    warmup = _warmup(how, method, spec, saved_warmup(folder) if folder else None)
    calls = chains * (len(data.separated()) if method.is_sweep else 1)
    mesh = hardware.choose_mesh(how.devices, how.shards, calls)
    layout = model_data(replace(spec, panel=replace(whole, grid=spec.panel.grid))).layout(how.shards)

    def posterior_of(run: Run, settings: Settings) -> Posterior:
        kept, statistics = (
            {k: run.values[k] for k in names if k in run.values}
            for names in (spec.quantities, method.statistics)
        )
        return Posterior(
            **_fields(spec), settings=settings, draws=kept, statistics=statistics, snapshot=run.snapshot
        )

    job = Job(
        identity=identity_of(spec),
        sampler=method,
        warmup=warmup,
        mesh=mesh,
        chains=partial(Chains, method, data, chains, warmup, mesh, layout),
        draw_bytes=draw_bytes(spec),
        judge=partial(diagnostics.judge, spec=spec),
        posterior=posterior_of,
        is_former=spec.is_former,
    )
    return job.run(how, folder, earlier, review)


def extended(posterior: Posterior, draws: Any, checkpoint: Any, **running: Any) -> Posterior:
    """The posterior with so many more iterations or, given None, with enough more to converge."""
    if posterior.model.item:
        raise DataError(NO_REFIT)
    if isinstance(posterior.kernel, Absent):
        raise DataError(
            f"This fit's kernel, {posterior.kernel!r}, is your own. Give it to lfpt.load as kernel=."
        )
    settings = posterior.settings
    total = None if draws is None else settings.iterations + whole_number("draws", draws, 1, MOST_ITERATIONS)
    how = replace(run_options_of(posterior), draws=total, **running)
    values = posterior.draws | posterior.statistics
    earlier = Run(values, settings.iterations, settings.thinning, settings.seconds, posterior.snapshot)
    return _run(specification_of(posterior), how, posterior.panel, _folder(checkpoint), earlier=earlier)


def specification_of(posterior: Posterior) -> Specification:
    """A fit's data, model and priors, without its draws."""
    return Specification(**_fields(posterior))


def run_options_of(posterior: Posterior, spec: Specification | None = None) -> RunOptions:
    """The options that would run a fit's chains again, for a `spec` whose priors may rule its sweep out."""
    settings, sampler = posterior.settings, SAMPLERS[posterior.settings.sampler]
    name = "auto" if spec and sampler in (GIBBS, HYBRID) and refusal(sampler, spec) else sampler.name
    draws = None if settings.until_converged else settings.iterations
    return RunOptions(name, posterior.shape[0], settings.warmup, draws, settings.seed)


def _fields(spec: Specification) -> dict[str, Any]:
    return {field.name: getattr(spec, field.name) for field in fields(Specification)} | {"former": None}
