"""A default fit of three of a data set's four folds in a new process, with its score on the other."""

import json
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import lfpt
from benchmarks.speed.processes import named_rows, run_python

PROGRAM = """
import json, time
import numpy as np, pandas as pd, lfpt
rows = pd.read_csv("rows.csv")
levels = range(rows["level"].max() + 1)
fit = lfpt.fit(rows[rows["held"] == 0], response="level", levels=levels, progress=False)
ended, held = time.time(), rows[rows["held"] == 1]
chance = fit.predict(held[["subject", "time"]]).to_numpy()[np.arange(len(held)), held["level"]]
print(json.dumps([ended, bool(fit.converged), np.log(chance).mean()]))
"""


class Scored(NamedTuple):
    """The seconds from the start of the process to the end of its fit, and the mean held-out log score."""

    seconds: float
    converged: bool
    score: float


def write_rows(name: str, folder: str) -> None:
    """As `rows.csv`, with subjects and levels as numbers."""
    rows, options = named_rows(name)
    panel = lfpt.read(rows, **options)
    held = (rows["fold"].to_numpy()[panel.row] == 0).astype(int)
    table = pd.DataFrame({"subject": panel.subject, "time": panel.time, "level": panel.level, "held": held})
    table.to_csv(Path(folder, "rows.csv"), index=False)


def scored(code: Path, folder: str) -> Scored:
    """Of the folder's rows. A second call finds the compilation cache warm."""
    run_python(code, folder, "-c", "import lfpt; lfpt.fit")  # So that no run pays for Python's bytecode.
    started = time.time()
    ended, converged, score = json.loads(run_python(code, folder, "-c", PROGRAM)[0])
    return Scored(ended - started, converged, score)
