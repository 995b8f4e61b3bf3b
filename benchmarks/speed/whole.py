"""The time and peak memory of a new process that fits until converged. Needs Linux or macOS."""

import os
import signal
import subprocess
import sys
import tempfile
import time

from benchmarks.speed.fits import FITS
from benchmarks.tables import RSS_UNIT

HEADER = "data | model | sampler | iterations | cold | against the paper's | peak memory"
# Cases that NUTS is brought to the same convergence on, unless it takes this many times as long.
RACED, PATIENCE = ("valence",), 6
PROGRAM = """
import signal, sys
signal.alarm(int(sys.argv[4]))
import lfpt
from benchmarks.speed.fits import FITS
model = "paper" if sys.argv[2] == "paper" else None
fit = lfpt.fit(**FITS[sys.argv[1]](), model=model, sampler=sys.argv[3], progress=False)
settings = fit._posterior.settings
print(f"{settings.sampler} | {settings.iterations:,}" + ", not converged" * (not fit.converged))
"""


def rows(name: str) -> list[str]:
    """Those of the paper's model; of the default, unless the case's priors rule it out; and any of NUTS."""
    found = {("paper", "auto"): (paper := _run(name, "paper", "auto"))}
    if FITS[name]().get("priors") is None:
        found["default", "auto"] = _run(name, "default", "auto")
    if name in RACED:
        found["paper", "nuts"] = _run(name, "paper", "nuts", round(PATIENCE * paper[1]))
    return [
        f"{name} | {model} | {words} | {seconds:.0f} s | {seconds / paper[1]:.1f} | {memory:.1f} GB"
        for (model, _), (words, seconds, memory) in found.items()
    ]


def _run(name: str, model: str, sampler: str, limit: int = 0) -> tuple[str, float, float]:
    command = [sys.executable, "-W", "ignore", "-c", PROGRAM, name, model, sampler, str(limit)]
    started, cache = time.perf_counter(), tempfile.TemporaryDirectory()
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache.name}
    with cache, subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=settings) as process:
        words = process.stdout.read().strip()
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) == -signal.SIGALRM:
        words = f"{sampler} | stopped, not converged"
    elif status:
        raise RuntimeError(f"The fit of {name} failed.")
    return words, time.perf_counter() - started, usage.ru_maxrss * RSS_UNIT / 1e9
