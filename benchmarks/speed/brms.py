"""A default fit against brms, on the same cores: `python -m benchmarks.speed.brms [CASE ...]`.

Each is timed on three of a data set's four folds, and scored on the other. `Rscript` must be on the path, and
able to compile a Stan model: see docs/how-to/development.md.
"""

import json
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.speed.held_fold import scored, write_rows
from benchmarks.speed.processes import CHECKOUT, chosen_cases
from benchmarks.tables import show

CASES = ["madras", "ohio", "toenail_actual", "valence", "arthritis", "schizophrenia"]
HEADER = (
    "data | brms | lfpt, cold | ratio | its chains | lfpt, warm | ratio | brms's R-hat | its score | lfpt's"
)


def row(name: str) -> str:
    """Times run from the start of a process to the end of its fit."""
    with tempfile.TemporaryDirectory() as folder:
        write_rows(name, folder)
        cold, warm = scored(CHECKOUT, folder), scored(CHECKOUT, folder)
        started, command = time.time(), ["Rscript", str(Path(__file__).with_suffix(".R"))]
        printed = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
    ended, chains, r_hat, theirs = json.loads(printed.splitlines()[-1])
    pairs = zip((ended - started, chains), (cold.seconds, warm.seconds), strict=True)
    cells = [f"{a:.0f} s | {b:.0f} s | {a / b:.1f}" for a, b in pairs]
    label = name + " (not converged)" * (not warm.converged)
    return " | ".join([label, *cells, f"{r_hat:.3f}", f"{theirs:.3f}", f"{warm.score:.3f}"])


if __name__ == "__main__":
    show(HEADER, map(row, chosen_cases("brms", __doc__, CASES).cases))
