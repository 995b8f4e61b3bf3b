"""The memory that a run will take, estimated from its shapes before any is taken."""

from lfpt._util import large_arrays
from lfpt._util.memory import require_memory
from lfpt._util.messages import count
from lfpt.models.specification import Specification
from lfpt.runtime import hardware
from lfpt.runtime.store import Run, Store, curve_type

# Compilation, and the answers that are computed in chunks.
FIXED_BYTES = 0.85e9
# Address space that threads reserve for stacks and allocation, and never fill: in all, and for each core.
RESERVED_BYTES, RESERVED_PER_CORE = 0.5e9, 0.2e9
# The arrays of each shape that a chain keeps between iterations, and that it has in hand during one.
KEPT_ARRAYS, WORKING_ARRAYS = 12, 30
# R-hat and ESS make this many copies of the draws that they judge.
JUDGED_COPIES = 8
# A cluster's level and curves, in one draw of one process.
CLUSTER_BYTES = 40


def draw_bytes(spec: Specification) -> int:
    """One stored draw of one chain."""
    curve = _processes(spec) * len(spec.panel.grid)
    cells = curve * len(spec.panel.subjects) * spec.has_curves
    clusters = (
        0 if spec.panel.clusters is None else CLUSTER_BYTES * len(spec.panel.clusters.tier) * _processes(spec)
    )
    hazard = draw_bytes(spec.hazard) if spec.model.absorbing else 0
    imputed = (
        spec.model.imputation.quantities(spec.panel)["imputed"].labels["cell"]
        if spec.model.imputation
        else ()
    )
    slopes = len(spec.model.slopes.names(spec.panel)) if spec.model.slopes else 0
    others = clusters + hazard + 8 * len(imputed) + 16 * slopes * len(spec.panel.subjects) * _processes(spec)
    # A learned function has its values, its coefficients and three kinds of event at each time.
    return curve_type(cells).itemsize * cells + (16 + 40 * len(spec.terms.learned)) * curve + others


def estimate(spec: Specification, chains: int, draws: int | None, earlier: Run | None = None) -> float:
    """The most bytes that a run adds to this process."""
    panel, n_times = spec.panel, len(spec.panel.grid)
    stored = chains * Store.planned(draw_bytes(spec), chains, draws, earlier).capacity
    rows = len(panel.level) * spec.family.stages_per_process
    rows += len(spec.risk.panel.level) * len(panel.absorbing) if spec.model.absorbing else 0
    coefficients, columns = len(spec.terms.column), spec.terms.n_columns
    shapes = len(panel.subjects) * n_times + n_times**2 + rows
    effects = rows * columns + coefficients**2 + (len(panel.subjects) + n_times) * coefficients
    calls = chains * _processes(spec)
    working = WORKING_ARRAYS * shapes + KEPT_ARRAYS * effects
    working *= _processes(spec) if spec.family.has_link else 1
    judged = JUDGED_COPIES * spec.family.n_processes * (2 * n_times + columns * n_times)
    numbers = calls * KEPT_ARRAYS * shapes + min(calls, hardware.cores()) * working + stored * judged
    # An earlier run's curves keep their precision.
    size = max(draw_bytes(spec), earlier.values["Z"][0, 0].nbytes if earlier and spec.has_curves else 0)
    on_disk = large_arrays.bytes_on_disk(_curve_bytes(spec, stored))
    return FIXED_BYTES + stored * size - on_disk + 8 * numbers


def require_room(spec: Specification, chains: int, draws: int | None, earlier: Run | None = None) -> None:
    """Refuse a run that would not fit, and name what would help."""
    panel, needed = spec.panel, estimate(spec, chains, draws, earlier)
    ways = [f"a coarser grid= than {len(panel.grid):,} points"] * (len(panel.grid) > 2)
    ways += [*spec.family.savings] + ["fewer chains="] * (chains > 4)
    task = f"A fit of {count(len(panel.subjects), 'subject')} at {count(len(panel.grid), 'time')}"
    way = f"Take {', '.join(ways)}{', or ' * bool(ways)}fewer stored draws, with draws=."
    curves = _curve_bytes(spec, chains * Store.planned(draw_bytes(spec), chains, draws, earlier).capacity)
    on_disk = large_arrays.bytes_on_disk(curves)
    if max(curves) > large_arrays.MOST_IN_MEMORY and not on_disk:
        way += f" Or set TMPDIR to a folder on a disk with room for {sum(curves) / 1e9:,.1f} GB of curves."
    if needed < 1.5 * FIXED_BYTES:
        way = "Most of that is needed by any fit: free some memory, or raise the cap."
    # A mapped file takes address space too.
    require_memory(needed, task, way, RESERVED_BYTES + RESERVED_PER_CORE * hardware.cores() + on_disk)


def _curve_bytes(spec: Specification, stored: int) -> list[int]:
    """The subjects' curves in so many draws: those of all processes, and of any link."""
    table = len(spec.panel.grid) * len(spec.panel.subjects) * spec.has_curves
    cells = spec.family.n_processes * table, spec.family.has_link * table
    return [stored * curve_type(each).itemsize * each for each in cells]


def _processes(spec: Specification) -> int:
    return spec.family.n_processes + spec.family.has_link
