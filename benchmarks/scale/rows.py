"""The measurements, each of which gives the rest of one row of a table."""

import resource
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lfpt
from benchmarks import cases
from benchmarks.tables import RSS_UNIT
from lfpt.validation import clustered_error

REAL = ("pbcseq_edema", "ema_fried_worry", "nhanes_activity")
# The data sets, each with the size of a grid and one twice as fine.
GRIDS = ("pbcseq_edema 32", "ema_fried_worry 128", "nhanes_activity 128", "nhanes_activity 256")


def diary(subjects: int, times: int, levels: int = 2) -> pd.DataFrame:
    """Equally common levels about a wavy trend. Subjects differ by a lasting part and a drifting one."""
    generator, share = np.random.default_rng(0), np.linspace(0, 1, times)
    covariance = 0.8 + 0.7 * np.exp(-np.abs(share[:, None] - share) / 0.2)
    latent = generator.multivariate_normal(np.sin(8 * share), covariance, subjects, method="cholesky").ravel()
    latent += generator.logistic(size=len(latent))
    subject, day = np.indices((subjects, times)).reshape(2, -1)
    return pd.DataFrame({"subject": subject, "time": day, "response": pd.qcut(latent, levels, labels=False)})


def converge(name: str) -> str:
    """A fit with default options."""
    data = (
        lfpt.simulate.trial_study(subjects=5_000, sparsity=0.4).rows
        if name == "cohort"
        else cases.panel(name)
    )
    fit = _fit(data)
    settings, summary = fit._record.settings, fit.summary()
    worst = f"{summary['r_hat'].max():.4f} | {summary[['ess_bulk', 'ess_tail']].min(axis=None):.0f}"
    return f"{len(fit.panel.times)} | {settings.sampler} | {settings.iterations:,} | {worst} | {_peak()}"


def grid(case: str) -> str:
    """The mean log score of the first fold's responses, at grid points and at their own times."""
    name, size = case.split()
    rows, found = cases.rows(name).dropna(subset=["time", "response"]), []
    for points in int(size), 2 * int(size):
        panel = lfpt.read(rows, grid=points)
        fit = _fit(rows[rows["fold"] > 0], grid=panel.times, chains=2, warmup=100, draws=100)
        held = np.flatnonzero(rows["fold"].to_numpy()[panel.row] == 0)
        for times in panel.grid[panel.point], panel.time:
            asked = {"subject": panel.subjects[panel.subject[held]], "time": panel.clock.labels(times[held])}
            chances = fit.predict(pd.DataFrame(asked)).to_numpy()
            found.append(pd.Series(np.log(chances[np.arange(len(held)), panel.level[held]])))
    gain = found[3] - found[1]
    error = clustered_error(gain, pd.Series(panel.subject[held]))
    return " | ".join([*(f"{each.mean():.4f}" for each in found), f"{gain.mean():.4f} ({error:.4f})"])


def subjects(count: int) -> str:
    """A short run at 50 times."""
    fit = _fit(diary(count, 50), warmup=100, draws=150)
    ess = fit.summary()["ess_bulk"] / (4 * 150)
    return f"{_speed(fit)} | {ess.min():.3f} | {ess.median():.2f} | {_peak()}"


def store(count: int) -> str:
    """Peak memory with as many draws as a run ever keeps, here ten repeated, and after each answer."""
    record = _fit(diary(count, 50), warmup=6, draws=10)._record
    filled = {
        name: {key: x.take(np.arange(500) % 10, axis=1) for key, x in getattr(record, name).items()}
        for name in ("draws", "statistics")
    }
    fit = lfpt.Fit(replace(record, **filled))
    peaks = [_peak()]
    with tempfile.TemporaryDirectory() as folder:
        for ask in (
            lambda: fit.curves("subjects", subjects=fit.panel.subjects[:1_000]),
            fit.scores,
            lambda: fit.save(Path(folder) / "fit.nc"),
            lambda: fit.report(Path(folder) / "report.html"),
        ):
            ask()
            peaks.append(_peak())
    return " | ".join(peaks)


def times(count: int) -> str:
    """A short run of 100 subjects."""
    return f"{_speed(_fit(diary(100, count), grid=count, sampler='gibbs', warmup=20, draws=20))} | {_peak()}"


def levels(count: int) -> str:
    """Short runs of 100 subjects at 50 times."""
    data = diary(100, 50, count)
    return " | ".join(_speed(_fit(data, stages=each, warmup=40, draws=40)) for each in ("separate", "shared"))


def _fit(data: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return lfpt.fit(data, progress=False, **options)


def _speed(fit: Any) -> str:
    return f"{1000 * fit._record.settings.seconds / fit._record.settings.iterations:,.0f} ms"


def _peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT / 1e9:.1f} GB"


TABLES = {
    "converge": (
        "data | grid | sampler | iterations | R-hat | ESS | peak memory",
        converge,
        (*REAL, "cohort"),
    ),
    "grid": (
        "data and grid | at points | at own times | twice as fine: at points | at own times | gain",
        grid,
        GRIDS,
    ),
    "subjects": (
        "subjects | iteration | least ESS per sweep | median | peak memory",
        subjects,
        (100, 1_000, 10_000),
    ),
    "store": ("subjects | full store | 1,000 curves | scores | save | report", store, (10_000,)),
    "times": ("times | iteration | peak memory", times, (32, 64, 128, 256, 512)),
    "levels": ("levels | separate | shared", levels, (2, 3, 5, 7, 11)),
}
