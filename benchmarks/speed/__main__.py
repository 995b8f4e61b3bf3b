"""Print the tables of docs/explanation/benchmarks.md."""

import argparse
import platform
from importlib.metadata import version

from benchmarks.speed import options as model_options
from benchmarks.speed import race, whole
from benchmarks.speed.fits import FITS
from benchmarks.tables import show


def main() -> None:
    """Whole fits come first, while this process holds no GPU."""
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(FITS)}; all by default")
    parser.add_argument("--only", choices=["whole", "options", "race"], help="one of the three tables")
    parser.add_argument("--option", action="append", choices=model_options.OPTIONS, help="one row of options")
    parser.add_argument("--seconds", type=float, default=60, help="the most that one sampler samples")
    parser.add_argument("--paper", action="store_true", help="race on the paper's model, not the default")
    options = parser.parse_args()
    if unknown := set(options.cases) - FITS.keys():
        parser.error(f"there is no case {', '.join(unknown)}")
    names = options.cases or list(FITS)
    print(f"Python {platform.python_version()}, JAX {version('jax')}, {platform.machine()}")
    if options.only in (None, "whole"):
        show(whole.HEADER, (row for name in names for row in whole.rows(name)))
    if options.only == "options" or not (options.only or options.cases):
        show(model_options.HEADER, model_options.rows(options.option or model_options.OPTIONS))
    if options.only in (None, "race"):
        show(race.HEADER, (race.race(name, options.seconds, options.paper) for name in names))


if __name__ == "__main__":
    main()
