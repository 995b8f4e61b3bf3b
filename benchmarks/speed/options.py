"""What options and answers cost. Each fit is a new process with no cache, run until converged."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

HEADER = "what | with | without, or the fit | ratio"
ARMS = {"arm": "new"}, {"arm": "usual"}
# For each option: the data, the options of both fits, and its own.
OPTIONS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "slopes": ("diary", {"covariates": "stress"}, {"slopes": "stress"}),
    # Without the option, the cohort has no empty cells.
    "impute": (
        "cohort",
        {"covariates": "age + smoker + bmi + sleep + job"},
        {"missing_covariates": "impute"},
    ),
    "cluster": ("clinics", {"varying": "arm"}, {"cluster": "site"}),
    "absorbing": ("ward", {"varying": "arm", "family": "cumulative"}, {"absorbing": "dead"}),
    "cumulative": ("ward", {"varying": "arm", "absorbing": "dead"}, {"family": "cumulative"}),
}


def rows(names: Iterable[str] = OPTIONS) -> Iterator[str]:
    """A fit without the option is stopped once it has taken as long as that with it."""
    done: dict[str, Any] = {}
    for name in names:
        data, common, own = OPTIONS[name]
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
    from benchmarks.diary_truths import cohort, reactive_diary
    from benchmarks.trial_truths import clinics

    tables: dict[str, Any] = {
        "diary": lambda: reactive_diary(0),
        "cohort": lambda: cohort(0, complete="missing_covariates" not in options),
        "clinics": lambda: clinics(0),
        "ward": lambda: lfpt.simulate.ward_study()[0],
    }
    fit, seconds = _timed(partial(lfpt.fit, tables[data](), progress=False, **options))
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
