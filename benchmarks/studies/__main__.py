"""Rerun a study: `python -m benchmarks.studies NAME`. Tables are printed, and saved with the figures."""

import argparse
from importlib import import_module
from pathlib import Path

import matplotlib as mpl

from benchmarks.studies.fits import Study

NAMES = (
    "mean",
    "covariance",
    "irregular",
    "studentlife",
    "coverage",
    "calibration",
    "honesty",
    "held_out",
    "defaults",
    "trials",
    "forecasts",
    "cumulative",
    "absorbing",
    "clusters",
    "estimands",
    "diaries",
    "cohorts",
    "joint",
)


def main(arguments: list[str] | None = None) -> None:
    """Run each named study in its own folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=NAMES)
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmarks/results"))
    parser.add_argument("--reuse", action="store_true", help="Load what an earlier run saved there.")
    options = parser.parse_args(arguments)
    mpl.use("agg")
    for name in options.names:
        (options.output / name).mkdir(parents=True, exist_ok=True)
        import_module(f"benchmarks.studies.{name}").run(Study(options.output / name, options.reuse))


if __name__ == "__main__":
    main()
