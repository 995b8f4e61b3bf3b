"""The measurements, each of which gives the rest of one row of a table."""

import resource
import tempfile
import threading
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import lfpt
from benchmarks import cases
from benchmarks.tables import RSS_UNIT
from benchmarks.truths import wavy_diary
from lfpt._util import large_arrays
from lfpt.analysis.diagnostics import least_ess
from lfpt.analysis.held_out import clustered_error

REAL = ("pbcseq_edema", "ema_fried_worry", "nhanes_activity")
# The grids that a default fit takes in turn, and one twice as fine; the folds; and each chain's draws.
# Few responses need every fold and long chains, to tell a gain from noise.
GRIDS = {
    "pbcseq_edema": ((32, 64), 4, 2_000),
    "ema_fried_worry": ((128, 256), 1, 200),
    "nhanes_activity": ((128, 256, 512), 1, 200),
}
SIMULATED = {
    "cohort": lambda: lfpt.simulate.trial_study(subjects=5_000, sparsity=0.4).rows,
    "diary": lambda: wavy_diary(1_000, 50),
}


def converge(name: str) -> str:
    """A fit with default options."""
    fit = _fit(SIMULATED[name]() if name in SIMULATED else cases.panel(name))
    settings, summary = fit._posterior.settings, fit.summary()
    worst = f"{summary['r_hat'].max():.3f} | {least_ess(summary).min():.0f}"
    return f"{len(fit.panel.times)} | {settings.sampler} | {settings.iterations:,} | {worst} | {_peak()}"


def grid(name: str) -> str:
    """The mean log score of held-out responses on each grid, and the gain from each to the next."""
    sizes, folds, draws = GRIDS[name]
    scores = [pd.concat(_held_out(name, size, fold, draws) for fold in range(folds)) for size in sizes]
    gains = [fine["own"] - coarse["own"] for coarse, fine in pairwise(scores)]
    columns = [
        map(str, sizes),
        *([f"{each[at].mean():.4f}" for each in scores] for at in ("point", "own")),
        (f"{gain.mean():.4f} ({clustered_error(gain, scores[0]['subject']):.4f})" for gain in gains),
    ]
    return " | ".join(map(", ".join, columns))


def _held_out(name: str, points: int, fold: int, draws: int) -> pd.DataFrame:
    """Each held-out response's subject, and its log score at its grid point and at its own time."""
    rows = cases.rows(name).dropna(subset=["time", "response"])
    panel = lfpt.read(rows, grid=points)
    fit = _fit(rows[rows["fold"] != fold], grid=panel.times, chains=2, draws=draws)
    held = np.flatnonzero(rows["fold"].to_numpy()[panel.row] == fold)
    found = {"subject": panel.subjects[panel.subject[held]]}
    for at, times in ("point", panel.grid[panel.point]), ("own", panel.time):
        asked = pd.DataFrame({"subject": found["subject"], "time": panel.clock.labels(times[held])})
        found[at] = np.log(fit.predict(asked).to_numpy()[np.arange(len(held)), panel.level[held]])
    return pd.DataFrame(found, panel.row[held]).sort_index()


def subjects(count: int) -> str:
    """A fit of the default model at 50 times, until converged."""
    fit = _fit(wavy_diary(count, 50), model=None)
    iterations = fit._posterior.settings.iterations
    ess = fit.summary()["ess_bulk"] / (4 * iterations)
    done = f"{iterations:,}" + ", not converged" * (not fit.converged)
    return f"{_speed(fit)} | {done} | {ess.min():.3f} | {ess.median():.2f} | {_peak()}"


def memory(n_levels: int) -> str:
    """A short run of 10,000 subjects at 50 times, with their curves on the disk as a long run's are.

    The figures leave out the pages of files, which the system takes back when it needs them. Needs Linux.
    """
    own, done = [], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            own.append((use := psutil.Process().memory_info()).rss - use.shared)

    threading.Thread(target=watch, daemon=True).start()
    large_arrays.MOST_IN_MEMORY = 10**7
    fit = _fit(wavy_diary(10_000, 50, n_levels), model=None, warmup=0, draws=10)
    row = f"{_speed(fit)} | {max(own) / 1e9:.1f} GB"
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
        fit = lfpt.load(Path(folder) / "fit.nc")
        fit.curves()
        fit.report(Path(folder) / "report.html")
    done.set()
    return f"{row} | {max(own) / 1e9:.1f} GB"


def times(count: int) -> str:
    """A short run of 100 subjects."""
    fit = _fit(wavy_diary(100, count), grid=count, sampler="gibbs", warmup=20, draws=20)
    return f"{_speed(fit)} | {_peak()}"


def levels(count: int) -> str:
    """Short runs of 100 subjects at 50 times."""
    data = wavy_diary(100, 50, count)
    return " | ".join(_speed(_fit(data, stages=each, warmup=40, draws=40)) for each in ("separate", "shared"))


def _fit(data: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return lfpt.fit(data, progress=False, **{"model": "paper"} | options)


def _speed(fit: Any) -> str:
    return f"{1000 * fit._posterior.settings.seconds / fit._posterior.settings.iterations:,.0f} ms"


def _peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT / 1e9:.1f} GB"


TABLES = {
    "converge": (
        "data | grid | sampler | iterations | R-hat | ESS | peak memory",
        converge,
        (*REAL, *SIMULATED),
    ),
    "grid": ("data | grids | at points | at own times | gain from each doubling", grid, REAL),
    "subjects": (
        "subjects | iteration | iterations | least ESS per sweep | median | peak memory",
        subjects,
        (100, 1_000, 10_000),
    ),
    "memory": ("levels | iteration | the fit | with saving, loading and the report", memory, (4,)),
    "times": ("times | iteration | peak memory", times, (32, 64, 128, 256, 512)),
    "levels": ("levels | separate | shared", levels, (2, 3, 5, 7, 11)),
}
