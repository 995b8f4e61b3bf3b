"""What the benchmarks against other code share: their command line, their data, and new processes."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import cases

CHECKOUT = Path(__file__).parents[2]


def chosen_cases(module: str, about: str | None, names: list[str], **flags: str) -> argparse.Namespace:
    """The command line: `cases` among these names, and flags that are given with their help."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.speed.{module}", description=about)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(names)}; all by default")
    for flag, words in flags.items():
        parser.add_argument(f"--{flag}", action="store_true", help=words)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(names):
        parser.error(f"there is no case {', '.join(unknown)}")
    options.cases = options.cases or names
    return options


def named_rows(name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A real data set, and the options that read it."""
    rows = cases.rows(name.removesuffix("_actual"), planned=name != "toenail_actual")
    return rows, {"levels": cases.TOENAIL_LEVELS} if name.startswith("toenail") else {}


def run_python(code: Path, folder: str, *arguments: str) -> tuple[str, float]:
    """What a process prints and its seconds, with lfpt from `code` and compiled code in the folder."""
    settings = os.environ | {"PYTHONPATH": str(code), "JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)  # Or every process would compile Python's sources again.
    command, started = [sys.executable, "-W", "ignore", *arguments], time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=settings, stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout, time.perf_counter() - started
