"""A joint fit of a real diary's items beside separate fits: `python -m benchmarks.speed.items TABLE`.

Each timed fit is a new process with no cache. Needs Linux or macOS.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.tables import RSS_UNIT, show

# The first six of the diary's 18.
SIX = ["relax", "irritable", "worry", "nervous", "future", "anhedonia"]
# Predictions settle long before the hyperparameters do, so those runs are much shorter than a default fit.
SHORT = {"chains": 2, "warmup": 250, "draws": 250}
# Warm-up stores nothing. This is the grid that a default fit of all the items moves to.
UNSETTLED = {"warmup": 20, "grid": 128}
# The separate fits are stopped at this share of the joint one's time.
PATIENCE = 0.4


def seconds(family: str) -> Iterator[str]:
    """Six items until converged. The separate fits share one process, and so their compilation."""
    words, joint, peak = _run(SIX, True, {})
    yield f"joint | {words} | {joint:.0f} s | | {peak:.1f} GB"
    words, apart, peak = _run(SIX, False, {"family": family}, PATIENCE * joint)
    bound = "under " * words.endswith("stopped")
    yield f"separate, {family} | {words} | {apart:.0f} s | {bound}{joint / apart:.2f} | {peak:.1f} GB"


def memory(draws: int) -> Iterator[str]:
    """All the items. With 500 draws the store is as full as in a run until converged."""
    words, spent, peak = _run(list(_diary().loc[:, "relax":"home"]), True, {"draws": draws} | UNSETTLED)
    yield f"18 items | {words} | {spent:.0f} s | {peak:.1f} GB"


def held_out(family: str) -> Iterator[str]:
    """Mean log scores of the first fold, whose rows are held out whole."""
    import lfpt
    from lfpt.analysis.held_out import clustered_error

    rows = _diary()
    kept = rows.assign(**{name: rows[name].mask(rows["fold"] == 0) for name in SIX})
    joint = lfpt.fit_joint(kept, SIX, progress=False, **SHORT)
    for name in SIX:
        test, alone = rows[rows["fold"] == 0].dropna(subset=name), {"response": name, "family": family}
        apart = lfpt.fit(kept, **alone, progress=False, **SHORT)
        tables = apart.predict(test), joint[name].predict(test), joint.predict(test, name)
        scores = [np.log(x.to_numpy()[np.arange(len(x)), x.columns.get_indexer(test[name])]) for x in tables]
        gain = scores[2] - scores[0]
        error = clustered_error(pd.Series(gain), test["subject"])
        yield f"{name} | {' | '.join(f'{x.mean():.4f}' for x in scores)} | {gain.mean():.4f} ({error:.4f})"


def _diary() -> pd.DataFrame:
    from benchmarks.cases import DATA

    return pd.read_csv(DATA / "ema_fried_items.csv")


def _run(
    names: list[str], is_joint: bool, options: dict[str, Any], limit: float = 0
) -> tuple[str, float, float]:
    """Each fit's iterations, the seconds and the peak memory. Any `limit` stops the process."""
    program = "import json, signal, sys; from benchmarks.speed.items import _fit; "
    program += f"signal.alarm({round(limit)}); _fit(*json.loads(sys.argv[1]))"
    command = [sys.executable, "-u", "-W", "ignore", "-c", program, json.dumps([names, is_joint, options])]
    started, cache = time.perf_counter(), tempfile.TemporaryDirectory()
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache.name}
    with cache, subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=settings) as process:
        lines = process.stdout.read().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
    if status and os.waitstatus_to_exitcode(status) != -signal.SIGALRM:
        raise RuntimeError("A fit failed.")
    words = "; ".join(lines + ["stopped"] * bool(status))
    return words, time.perf_counter() - started, usage.ru_maxrss * RSS_UNIT / 1e9


def _fit(names: list[str], is_joint: bool, options: dict[str, Any]) -> None:
    import lfpt

    for name in [None] if is_joint else names:
        fit = (
            lfpt.fit(_diary(), response=name, **options)
            if name
            else lfpt.fit_joint(_diary(), names, **options)
        )
        print(f"{fit._posterior.settings.iterations:,}" + " (not converged)" * (not fit.converged))


def main() -> None:
    """Print one table."""
    parser = argparse.ArgumentParser("python -m benchmarks.speed.items", description=__doc__)
    parser.add_argument("table", choices=["seconds", "memory", "held-out"])
    parser.add_argument("--family", choices=["sequential", "cumulative"], default="sequential")
    parser.add_argument("--draws", type=int, default=500, help="of each chain, for the table of memory")
    options = parser.parse_args()
    if options.table == "seconds":
        show("fit | iterations | cold | joint over separate | peak memory", seconds(options.family))
    elif options.table == "memory":
        show("fit | iterations | cold | peak memory", memory(options.draws))
    else:
        show(
            "item | separate | joint, alone | joint, given the others | gain (error)",
            held_out(options.family),
        )


if __name__ == "__main__":
    main()
