"""`lfpt fit` as a real process, killed and capped."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import lfpt
from lfpt.api.output import RESULTS
from tests.helpers import quiet_fit, study

pytestmark = [
    pytest.mark.process,
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and limits"),
    pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning"),
]
WARMUP, DRAWS = 1500, 3000
# Saving after every block makes it likely that a kill lands in a save.
PROGRAM = """
import resource, runpy, signal, lfpt.runtime.checkpoint
lfpt.runtime.checkpoint.SECONDS_APART = 0
signal.signal(signal.SIGINT, signal.default_int_handler)
{}
runpy.run_module("lfpt", run_name="__main__")
"""


def start(folder, *flags, limit=None):
    cap = f"resource.setrlimit(resource.{limit[0]}, ({limit[1]},) * 2)" if limit else ""
    arguments = ["fit", folder / "rows.csv", "-o", folder / "out", "--no-progress", *flags]
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM.format(cap), *map(str, arguments)], stderr=subprocess.PIPE, text=True
    )


def saved_iterations(folder):
    if not (path := folder / "out" / "checkpoint" / "state.npz").exists():
        return -1
    with np.load(path) as state:
        return json.loads(state["about"].tobytes())["iterations"]


@pytest.mark.slow
def test_the_same_command_resumes_after_any_stop_and_gives_the_unbroken_draws(tmp_path):
    study().to_csv(tmp_path / "rows.csv", index=False)
    whole = quiet_fit(study(), model="paper", warmup=WARMUP, draws=DRAWS)
    flags = "--model", "paper", "--warmup", WARMUP, "--draws", DRAWS

    def stop(how, is_time):
        with start(tmp_path, *flags) as process:
            while not is_time():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.005)
            process.send_signal(how)
            return process.communicate()[1], process.returncode

    stop(signal.SIGKILL, lambda: saved_iterations(tmp_path) >= 0)
    assert saved_iterations(tmp_path) == 0
    message, status = stop(signal.SIGINT, lambda: saved_iterations(tmp_path) > 0)
    assert (status, "Run the same command again" in message) == (130, True)
    stop(signal.SIGKILL, lambda: saved_iterations(tmp_path) > DRAWS / 2)
    assert saved_iterations(tmp_path) < DRAWS
    # To a writer, a cap on the size of files is a full disk. This one lets the checkpoint through.
    message = (process := start(tmp_path, *flags, limit=("RLIMIT_FSIZE", 10**6))).communicate()[1]
    assert (process.returncode, saved_iterations(tmp_path)) == (2, DRAWS), message
    assert "fit.nc': File too large" in message
    stop(signal.SIGKILL, (tmp_path / "out" / "curves.csv").exists)

    message = (process := start(tmp_path, *flags)).communicate()[1]
    assert process.returncode == 0, message
    np.testing.assert_equal(lfpt.load(tmp_path / "out" / "fit.nc")._posterior.draws, whole._posterior.draws)
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(RESULTS)


def test_a_fit_that_would_pass_a_memory_cap_is_refused_before_it_samples(tmp_path):
    study(n_subjects=3000, times=np.arange(100.0)).to_csv(tmp_path / "rows.csv", index=False)
    message = (process := start(tmp_path, limit=("RLIMIT_AS", 6 * 10**9))).communicate()[1]
    assert (process.returncode, saved_iterations(tmp_path)) == (2, -1)
    assert "GB is free. Take a coarser grid=" in message
