"""A default fit against brms, on the same cores: `python -m benchmarks.speed.brms [CASE ...]`.

Each is timed on three of a data set's four folds, and scored on the other. `Rscript` must be on the path, and
able to compile a Stan model: see docs/how-to/development.md.
"""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd

import lfpt
from benchmarks.speed.processes import CHECKOUT, chosen_cases, named_rows, run_python
from benchmarks.tables import show

CASES = ["madras", "ohio", "toenail_actual", "valence", "arthritis", "schizophrenia"]
HEADER = (
    "data | brms | lfpt, cold | ratio | its chains | lfpt, warm | ratio | brms's R-hat | its score | lfpt's"
)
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


def row(name: str) -> str:
    """Times run from the start of a process to the end of its fit."""
    rows, options = named_rows(name)
    panel = lfpt.read(rows, **options)
    held = (rows["fold"].to_numpy()[panel.row] == 0).astype(int)
    table = pd.DataFrame({"subject": panel.subject, "time": panel.time, "level": panel.level, "held": held})
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "rows.csv"), index=False)
        run_python(CHECKOUT, folder, "-c", "import lfpt; lfpt.fit")
        seconds = []
        for _ in "cold", "warm":
            started = time.time()
            ended, converged, score = json.loads(run_python(CHECKOUT, folder, "-c", PROGRAM)[0])
            seconds.append(ended - started)
        started, command = time.time(), ["Rscript", str(Path(__file__).with_suffix(".R"))]
        printed = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
    ended, chains, r_hat, theirs = json.loads(printed.splitlines()[-1])
    pairs = zip((ended - started, chains), seconds, strict=True)
    cells = [f"{a:.0f} s | {b:.0f} s | {a / b:.1f}" for a, b in pairs]
    label = name + " (not converged)" * (not converged)
    return " | ".join([label, *cells, f"{r_hat:.3f}", f"{theirs:.3f}", f"{score:.3f}"])


if __name__ == "__main__":
    show(HEADER, map(row, chosen_cases("brms", __doc__, CASES).cases))
