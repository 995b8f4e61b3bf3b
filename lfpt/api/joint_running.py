"""From a joint specification to its posterior: a new run of the chains, or more of an earlier one."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

import jax

from lfpt._util.messages import DataError, whole_number
from lfpt.analysis import joint_verdict, resolution
from lfpt.api import running
from lfpt.api.running import RunOptions, Stopped
from lfpt.inference.joint.samplers import SAMPLERS, choose_joint_sampler
from lfpt.models.joint_data import joint_data
from lfpt.models.joint_specification import JointSpecification
from lfpt.posterior.draws import Settings
from lfpt.posterior.joint_draws import JointPosterior
from lfpt.runtime import hardware
from lfpt.runtime.checkpoint import open_checkpoint, saved_grid
from lfpt.runtime.driver import run_chains
from lfpt.runtime.identity import digest, identity_of
from lfpt.runtime.interrupts import Interrupted
from lfpt.runtime.joint_chains import JointChains, draw_bytes, require_room
from lfpt.runtime.store import Run


class _TooCoarseError(Exception):
    """A run's first draws call for a finer grid."""


def sample(spec: JointSpecification, how: RunOptions, checkpoint: Any) -> JointPosterior:
    """Run the chains. A free grid is the same for all items, and is made finer if any needs that."""
    folder, specs = running._folder(checkpoint), [spec]
    if spec.pooled.panel.has_free_grid:
        specs = [*map(spec.on, running._grids(spec.pooled, saved_grid(folder) if folder else None))]
    for coarse, finer in pairwise(specs):
        try:
            return _run(coarse, how, folder, review=partial(_review, finer=finer, how=how))
        except _TooCoarseError:
            if how.progress:
                sizes = [len(each.panels[0].grid) for each in (coarse, finer)]
                message = "A grid of {} points is too coarse for these data. Taking {}."
                print(message.format(*sizes), file=sys.stderr)
    return _run(specs[-1], how, folder)


def extended(posterior: JointPosterior, draws: Any, checkpoint: Any, **options: Any) -> JointPosterior:
    """The posterior with so many more iterations or, given None, with enough more to converge."""
    settings = posterior.settings
    more = None if draws is None else whole_number("draws", draws, 1, running.MOST_ITERATIONS)
    how = running.run_options_of(posterior.first)
    how = replace(how, draws=more and settings.iterations + more, **options)
    earlier = posterior.run(SAMPLERS[settings.sampler].is_sweep)
    return _run(posterior, how, running._folder(checkpoint), earlier=earlier)


def _review(posterior: JointPosterior, finer: JointSpecification, how: RunOptions) -> None:
    """A finer grid that the memory does not hold is not taken, and the fit then warns of its own."""
    if any(map(resolution.is_coarse, posterior.items.values())):
        with suppress(DataError):
            require_room(finer, how.chains, how.draws)
            raise _TooCoarseError


def _identity(spec: JointSpecification) -> dict[str, Any]:
    """Each part of an item's is listed by item. The grid is the first's, by which a checkpoint finds it."""
    own = [*map(identity_of, spec.items.values())]
    found = {name: [each.get(name) for each in own] for name in own[0]}
    prompts = digest(*map(spec.prompt_of, spec.panels))
    return found | {"responses": list(spec.items), "prompts": prompts, "grid": own[0]["grid"]}


def _run(
    spec: JointSpecification,
    how: RunOptions,
    folder: Path | None,
    *,
    earlier: Run | None = None,
    review: Callable[[JointPosterior], None] | None = None,
) -> JointPosterior:
    chains, draws, seed = int(how.chains), None if how.draws is None else int(how.draws), int(how.seed)
    require_room(spec, chains, draws, earlier)
    method = choose_joint_sampler(how.sampler, spec)
    warmup = method.warmup if how.warmup is None else int(how.warmup)
    mesh = hardware.choose_mesh(how.devices, 1, chains)
    identity = _identity(spec) | {"chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
    identity |= {"sampler": method.name, "start": earlier and earlier.iterations}
    hardware.require_agreement(mesh, identity)

    def posterior_of(run: Run, until_converged: bool = False) -> JointPosterior:
        settings = Settings(
            sampler=method.name,
            seed=seed,
            warmup=warmup,
            iterations=run.iterations,
            thinning=run.thinning,
            seconds=run.seconds,
            until_converged=until_converged,
        )
        return JointPosterior.of(spec, run, settings)

    data, is_leader, opened = joint_data(spec), hardware.is_leader(mesh), None
    with jax.enable_x64(True), ExitStack() as stack:
        if folder:
            opened = stack.enter_context(open_checkpoint(folder, identity, is_leader, False))
        try:
            run = run_chains(
                JointChains(method, cast(Any, data), chains, warmup, mesh),
                draws=draws,
                seed=seed,
                draw_bytes=draw_bytes(spec),
                progress=how.progress and is_leader,
                judge=partial(joint_verdict.judge, spec=spec),
                earlier=earlier,
                checkpoint=opened,
                review=review and (lambda run: review(posterior_of(run))),
            )
        except Interrupted as stop:
            raise Stopped(cast(Any, posterior_of(stop.run))) from None
        except _TooCoarseError:
            if opened:
                opened.discard()
            raise
    return posterior_of(run, until_converged=draws is None)
