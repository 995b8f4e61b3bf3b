"""What a trial's options and answers cost. Each fit is a new process with no cache, run until converged."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

HEADER = "what | with | without, or the fit | ratio"
ARMS = {"arm": "new"}, {"arm": "usual"}
# For each option: the data, the options of both fits, and its own.
OPTIONS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "cluster": ("clinics", {}, {"cluster": "site"}),
    "absorbing": ("ward", {"family": "cumulative"}, {"absorbing": "dead"}),
    "cumulative": ("ward", {"absorbing": "dead"}, {"family": "cumulative"}),
}


def rows() -> Iterator[str]:
    """A fit without the option is stopped once it has taken as long as that with it."""
    done: dict[str, Any] = {}
    for name, (data, common, own) in OPTIONS.items():
        key = json.dumps(common | own, sort_keys=True)
        done[key] = found = done.get(key) or _run(data, common | own)
        plain = _run(data, common, found["process"])
        if plain is None:
            yield f"{name} | {found['fit']:.0f} s | longer | under 1"
        else:
            yield f"{name} | {found['fit']:.0f} s | {plain['fit']:.0f} s | {found['fit'] / plain['fit']:.2f}"
    for name, seconds in found["answers"].items():
        yield f"{name} | {seconds:.1f} s | {found['fit']:.0f} s | {seconds / found['fit']:.3f}"


def _run(data: str, options: dict[str, Any], limit: float | None = None) -> Any:
    command = [sys.executable, "-W", "ignore", "-m", __name__, data, json.dumps(options)]
    with tempfile.TemporaryDirectory() as cache:
        started, settings = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        try:
            text = subprocess.run(
                command, env=settings, timeout=limit, stdout=subprocess.PIPE, check=True
            ).stdout
        except subprocess.TimeoutExpired:
            return None
    found = json.loads(text)
    return found | {"process": time.perf_counter() - started - sum(found["answers"].values())}


def _timed(action: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return action(), time.perf_counter() - started


def _measure(data: str, options: dict[str, Any]) -> dict[str, Any]:
    import lfpt
    from benchmarks.trial_truths import clinics

    table = clinics(0) if data == "clinics" else lfpt.simulate.ward_study()[0]
    fit, seconds = _timed(partial(lfpt.fit, table, varying="arm", progress=False, **options))
    if not fit.converged:
        raise RuntimeError("The fit reached its cap.")
    contrast, home = partial(fit.contrast, *ARMS), fit.panel.levels[-1:]
    answers = {
        "curves": fit.curves,
        "time_in": partial(fit.time_in, home, at=ARMS[0]),
        **{x: partial(contrast, measure=x) for x in ("win_probability", "common_odds_ratio")},
        **{x: partial(contrast, dropout=x) for x in ("jump_to_reference", "copy_reference")},
        "tipping_point": partial(fit.tipping_point, *ARMS),
    }
    return {
        "fit": seconds,
        "answers": {k: _timed(x)[1] for k, x in answers.items() if "absorbing" in options},
    }


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], json.loads(sys.argv[2]))))
