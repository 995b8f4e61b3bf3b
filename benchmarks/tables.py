"""What the benchmarks share: printed tables, and the unit of peak memory."""

import sys
from collections.abc import Iterable

RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def show(header: str, rows: Iterable[str]) -> None:
    """Print a table, each row as soon as it is measured."""
    print(f"\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for row in rows:
        print(f"| {row} |", flush=True)
