"""The time and peak memory of a new process that fits until converged. Needs Linux or macOS."""

import os
import signal
import subprocess
import sys
import tempfile
import time

from benchmarks.tables import RSS_UNIT

HEADER = "data | sampler | iterations | cold | compiled already | peak memory"
# Cases that NUTS is brought to the same convergence on, unless it takes this many times as long.
RACED, PATIENCE = ("valence",), 6
PROGRAM = """
import signal, sys
signal.alarm(int(sys.argv[3]))
import lfpt
from benchmarks.speed.fits import FITS
fit = lfpt.fit(**FITS[sys.argv[1]](), sampler=sys.argv[2], progress=False)
settings = fit._record.settings
print(f"{settings.sampler} | {settings.iterations:,}" + ", not converged" * (not fit.converged))
"""


def rows(name: str) -> list[str]:
    """The default sampler's row, and any for NUTS."""
    with tempfile.TemporaryDirectory() as cache:
        (words, cold, memory), (_, warm, _) = (_run(name, "auto", cache) for _ in range(2))
        found = [f"{name} | {words} | {cold:.0f} s | {warm:.0f} s | {memory:.1f} GB"]
        if name in RACED:
            words, cold, memory = _run(name, "nuts", cache, round(PATIENCE * cold))
            found.append(f"{name} | {words} | {cold:.0f} s | | {memory:.1f} GB")
    return found


def _run(name: str, sampler: str, cache: str, limit: int = 0) -> tuple[str, float, float]:
    command = [sys.executable, "-W", "ignore", "-c", PROGRAM, name, sampler, str(limit)]
    started = time.perf_counter()
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=settings) as process:
        words = process.stdout.read().strip()
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) == -signal.SIGALRM:
        words = f"{sampler} | stopped, not converged"
    elif status:
        raise RuntimeError(f"The fit of {name} failed.")
    return words, time.perf_counter() - started, usage.ru_maxrss * RSS_UNIT / 1e9
