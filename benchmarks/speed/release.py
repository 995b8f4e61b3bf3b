"""Today's code against a release, on the same cores: `python -m benchmarks.speed.release [CASE ...]`.

The release is taken from git, and runs on the packages that are installed. Each time is a new process's.
"""

import io
import json
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import lfpt
from benchmarks.diary_truths import reactive_diary
from benchmarks.speed.held_fold import Scored, scored, write_rows
from benchmarks.speed.processes import CHECKOUT, chosen_cases, named_rows, run_python
from benchmarks.tables import show

RELEASE = "a21ad4e"
CASES = ["madras", "ohio", "amenorrhea", "toenail", "toenail_actual", "valence", "arthritis", "schizophrenia"]
CASES += ["arousal_score", "ema_fried_worry", "nhanes_activity", "ward", "slopes"]
# Simulated rows, the options of both fits, and those that the release lacks.
SIMULATED: dict[str, tuple[Any, dict[str, Any], dict[str, Any]]] = {
    "ward": (lambda: lfpt.simulate.ward_study()[0], {"varying": "arm"}, {"absorbing": "dead"}),
    "slopes": (lambda: reactive_diary(0), {"covariates": "stress"}, {"slopes": "stress"}),
}
# A second process finds the cache warm, and goes on to time the answers.
PROGRAM = """
import json, sys, time
import lfpt
fit = lfpt.fit(sys.argv[1], progress=False, **json.loads(sys.argv[2]))
clock = [time.time()]
if sys.argv[3] == "warm":
    for answer in lambda: fit.report("report.html"), lambda: fit.loo("subject"):
        answer()
        clock.append(time.time())
settings = (fit._posterior if hasattr(fit, "_posterior") else fit._record).settings
print(json.dumps([clock, settings.iterations, bool(fit.converged)]))
"""
REPEATS = 9


def fits(names: list[str], release: Path, states: list[str]) -> Iterator[str]:
    """A row for each case. A ratio is the release's time over today's."""
    for name in names:
        if name in SIMULATED:
            simulate, options, own = SIMULATED[name]
            rows = simulate()
        else:
            (rows, options), own = named_rows(name), {}
        if isinstance(rows["response"].dtype, pd.CategoricalDtype):  # A CSV file loses the order.
            options = options | {"levels": rows["response"].cat.categories.tolist()}
        old, before = _timed(release, rows, options, states)
        new, now = _timed(CHECKOUT, rows, options | own, states)
        cells = [f"{a:.1f} / {b:.1f} s = {a / b:.1f}" for a, b in zip(old, new, strict=True)]
        yield " | ".join([name, f"{before} / {now}", *cells])


def held_out(names: list[str], release: Path) -> Iterator[str]:
    """A row for each case, of cold fits of three folds."""

    def of(code: Path, name: str) -> Scored:
        with tempfile.TemporaryDirectory() as folder:
            write_rows(name, folder)
            return scored(code, folder)

    for name in names:
        if name in SIMULATED:
            yield f"{name} | | none: the simulated cases have no folds"
            continue
        old, new = of(release, name), of(CHECKOUT, name)
        scores = " / ".join(f"{x.score:.4f}" + " (not converged)" * (not x.converged) for x in (old, new))
        yield f"{name} | {old.seconds:.1f} / {new.seconds:.1f} s = {old.seconds / new.seconds:.1f} | {scores}"


def describe() -> Iterator[str]:
    """The least of several runs, taken in turn."""
    with tempfile.TemporaryDirectory() as folder:
        lfpt.simulate.mean_study().rows.to_csv(Path(folder, "rows.csv"), index=False)
        commands = ["-c", "import pandas"], ["-m", "lfpt", "describe", "rows.csv"]
        runs = [[run_python(CHECKOUT, folder, *each)[1] for each in commands] for _ in range(REPEATS)]
    pandas, own = map(min, zip(*runs, strict=True))
    yield f"{pandas:.2f} s | {own:.2f} s | {own / pandas:.2f}"


def _timed(code: Path, rows: Any, options: dict[str, Any], states: list[str]) -> tuple[list[float], str]:
    """The seconds of a cold fit, a warm one, the report and `loo`; and the iterations."""
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder, "rows.csv"), index=False)
        run_python(code, folder, "-c", "import lfpt; lfpt.fit")  # So that no run pays for Python's bytecode.
        seconds = []
        for state in states:
            started = time.time()
            printed, _ = run_python(code, folder, "-c", PROGRAM, "rows.csv", json.dumps(options), state)
            clock, iterations, converged = json.loads(printed)
            seconds += [end - start for start, end in zip([started, *clock], clock, strict=False)]
    return seconds, f"{iterations:,}" + " (not converged)" * (not converged)


def main() -> None:
    """Print the table of `describe`, and one of fits."""
    options = chosen_cases(
        "release",
        __doc__,
        CASES,
        cold="time the cold fit alone",
        scored="fit three folds, and score the other",
    )
    show("importing pandas | lfpt describe | ratio", describe())
    command = ["git", "archive", RELEASE, "lfpt"]
    archive = subprocess.run(command, cwd=CHECKOUT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release, filter="data")
        if options.scored:
            show("data | cold | held-out log score", held_out(options.cases, Path(release)))
            return
        states = ["cold"] if options.cold else ["cold", "warm"]
        header = "data | iterations | cold" + " | warm | report | loo" * (not options.cold)
        show(header, fits(options.cases, Path(release), states))


if __name__ == "__main__":
    main()
