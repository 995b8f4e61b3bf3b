"""Print the tables of docs/explanation/scale.md. Each row takes a new process. Needs Linux or macOS."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.scale import rows
from benchmarks.tables import show


def main() -> None:
    """Print the named tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.scale", description=__doc__)
    parser.add_argument("tables", nargs="+", choices=rows.TABLES)
    parser.add_argument("--only", nargs="+", metavar="CASE", help="some of the rows, by their first column")
    options = parser.parse_args()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in options.tables:
            header, measure, cases = rows.TABLES[name]
            wanted = [case for case in cases if not options.only or str(case) in options.only]
            show(header, (f"{case} | {pool.submit(measure, case).result()}" for case in wanted))


if __name__ == "__main__":
    main()
