"""From a joint specification to its posterior: a new run of the chains, or more of an earlier one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from lfpt._util.messages import DataError, whole_number
from lfpt.analysis import joint_verdict, resolution
from lfpt.api import running
from lfpt.api.driving import Job, TooCoarseError, on_finer_grids
from lfpt.api.run_options import MOST_ITERATIONS, RunOptions
from lfpt.inference.joint.samplers import SAMPLERS, choose_joint_sampler
from lfpt.models.joint_data import joint_data
from lfpt.models.joint_specification import JointSpecification
from lfpt.posterior.joint_draws import JointPosterior
from lfpt.runtime import hardware
from lfpt.runtime.checkpoint import saved_grid
from lfpt.runtime.identity import digest, identity_of
from lfpt.runtime.joint_chains import JointChains, draw_bytes, require_room
from lfpt.runtime.store import Run


def sample(spec: JointSpecification, how: RunOptions, checkpoint: Any) -> JointPosterior:
    """Run the chains. A free grid is the same for all items, and is made finer if any needs that."""
    folder, specs = running._folder(checkpoint), [spec]
    if spec.pooled.panel.has_free_grid:
        specs = [*map(spec.on, running._grids(spec.pooled, saved_grid(folder) if folder else None))]

    def run(coarse: JointSpecification, finer: JointSpecification | None) -> JointPosterior:
        return _run(coarse, how, folder, review=partial(_review, finer=finer, how=how) if finer else None)

    return on_finer_grids(specs, [len(each.panels[0].grid) for each in specs], run, how.progress)


def extended(posterior: JointPosterior, draws: Any, checkpoint: Any, **options: Any) -> JointPosterior:
    """The posterior with so many more iterations or, given None, with enough more to converge."""
    settings = posterior.settings
    more = None if draws is None else whole_number("draws", draws, 1, MOST_ITERATIONS)
    how = running.run_options_of(posterior.first)
    how = replace(how, draws=more and settings.iterations + more, **options)
    earlier = posterior.run(SAMPLERS[settings.sampler].is_sweep)
    return _run(posterior, how, running._folder(checkpoint), earlier=earlier)


def _review(posterior: JointPosterior, finer: JointSpecification, how: RunOptions) -> None:
    """A finer grid that the memory does not hold is not taken, and the fit then warns of its own."""
    if any(map(resolution.is_coarse, posterior.items.values())):
        with suppress(DataError):
            require_room(finer, how.chains, how.draws)
            raise TooCoarseError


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
    chains = int(how.chains)
    require_room(spec, chains, None if how.draws is None else int(how.draws), earlier)
    method = choose_joint_sampler(how.sampler, spec)
    warmup = method.warmup if how.warmup is None else int(how.warmup)
    mesh = hardware.choose_mesh(how.devices, 1, chains)
    job = Job(
        identity=_identity(spec),
        sampler=method,
        warmup=warmup,
        mesh=mesh,
        chains=partial(JointChains, method, cast(Any, joint_data(spec)), chains, warmup, mesh),
        draw_bytes=draw_bytes(spec),
        judge=partial(joint_verdict.judge, spec=spec),
        posterior=partial(JointPosterior.of, spec),
    )
    return job.run(how, folder, earlier, review)
