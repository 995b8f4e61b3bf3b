"""Many fits: in turn, on executors, and on a Dask cluster of processes."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from typer.testing import CliRunner

import lfpt
from lfpt._util.sharing import shared
from lfpt.api import output, running
from lfpt.cli import app
from lfpt.runtime import executors
from tests.helpers import posterior_of_prior, quiet_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
SHORT = {"chains": 2, "warmup": 20, "draws": 30, "progress": False}
ROWS = study().rename(columns={"response": "calm"})
ROWS = ROWS.assign(**{"../sad?": study(seed=2)["response"], "words": ROWS["calm"].map({0: "meh", 1: "fine"})})
ITEMS = ["calm", "words", "../sad?"]


def assert_as_alone(fits, **options):
    for name, fit in fits.items():
        alone = quiet_fit(
            ROWS, response=name, **{k: x for k, x in (SHORT | options).items() if k != "progress"}
        )
        np.testing.assert_equal(fit._posterior.draws, alone._posterior.draws)


def written(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/*")}


def test_a_bad_item_is_reported_and_the_rest_are_fitted_as_they_would_be_alone():
    with pytest.warns(UserWarning) as caught:
        fits = lfpt.fit_many(ROWS, ITEMS, **SHORT)
    assert (list(fits), list(fits.errors), list(fits.table.index)) == (ITEMS[::2], ["words"], ITEMS)
    kinds = {str(each.message)[:20]: each.category for each in caught}
    assert (kinds["'words' was not fitt"], kinds["'calm': The chains h"]) == (
        UserWarning,
        lfpt.ConvergenceWarning,
    )
    assert "levels=" in fits.table.loc["words", "error"] and "words: Column 'words'" in repr(fits)
    assert fits.table.loc["calm", "r_hat"] == fits["calm"].summary()["r_hat"].max()
    with pytest.raises(KeyError, match="levels="):
        fits["words"]
    assert_as_alone(fits)


def test_items_have_options_of_their_own_and_may_be_data_sets():
    fits = lfpt.fit_many(ROWS, {"words": {"levels": ["meh", "fine"]}, "calm": {}}, **SHORT)
    studies = lfpt.fit_many([study(), study(seed=2)], **SHORT)
    for fit in fits["words"], studies[0]:
        np.testing.assert_equal(fit._posterior.draws, fits["calm"]._posterior.draws)
    assert not studies[1].curves().equals(studies[0].curves())


def test_a_rerun_skips_what_is_done_and_keeps_the_fits_of_other_options(tmp_path, monkeypatch):
    def sample(spec, how, real=running.sample, **options):
        if spec.panel.columns["response"] == "calm":
            raise lfpt.SamplingError("Lost")
        return real(spec, how, **options)

    with monkeypatch.context() as patch:
        patch.setattr(running, "sample", sample)
        assert list(lfpt.fit_many(ROWS, ITEMS, folder=tmp_path, **SHORT).errors) == ["calm", "words"]
    before = written(tmp_path)
    assert list(before) == [tmp_path / "%2E.%2Fsad%3F" / "fit.nc"]
    fits = lfpt.fit_many(ROWS, ITEMS, folder=tmp_path, **SHORT)
    assert before.items() < (after := written(tmp_path)).items()
    assert_as_alone(fits)
    for data, change in (ROWS, {"seed": 1}), (ROWS[1:], {}), (ROWS.assign(subject=ROWS["subject"] + "x"), {}):
        errors = lfpt.fit_many(data, ["calm"], folder=tmp_path, **SHORT | change).errors
        assert "holds a fit of other data or options" in str(errors["calm"])
    assert written(tmp_path) == after


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ROWS, {}, "responses="),
        (ROWS, {"response": ITEMS}, "responses="),
        ({"a": ROWS}, {"responses": ITEMS}, "responses="),
        (ROWS, {"responses": []}, "nothing to fit"),
        (ROWS, {"responses": ["calm", "calm"]}, "each column once"),
        (ROWS, {"responses": ITEMS, "checkpoint": "x"}, "no option 'checkpoint'"),
        (ROWS, {"responses": ITEMS, "subject": "who"}, "no column 'who'"),
        (ROWS, {"responses": ITEMS, "executor": 4}, "executor= must be"),
        (ROWS, {"responses": ["calm"], "executor": ThreadPoolExecutor(), "devices": []}, "own devices"),
        ({"a": ROWS, "A": ROWS}, {"folder": "x"}, "would share a folder"),
    ],
)
def test_a_fault_of_the_call_is_raised(data, options, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.fit_many(data, **options)


def assert_folds_and_refits_are_the_serial_ones(executor, folder=None):
    fit, priors = lfpt.fit(study(), **SHORT), {"a": lfpt.Priors(rho=dist.Uniform(1, 2))}
    options = [{"progress": False, "executor": executor, "checkpoint": folder}, {"progress": False}]
    pd.testing.assert_frame_equal(*(lfpt.cross_validate(fit, folds=2, **each).rows for each in options))
    pd.testing.assert_frame_equal(*(lfpt.sensitivity(fit, priors, **each).table for each in options))


@pytest.mark.slow
def test_threads_give_the_serial_results(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert_as_alone(lfpt.fit_many(ROWS, ITEMS[::2], executor=pool, **SHORT))
        assert_folds_and_refits_are_the_serial_ones(pool, tmp_path)
    assert sorted(path.parent.name for path in tmp_path.glob("*/state.npz")) == [
        "fold-0",
        "fold-1",
        "priors-0",
    ]


def test_a_setting_is_held_until_its_last_user_goes():
    events = []

    @shared
    @contextmanager
    def setting():
        events.append("set")
        yield
        events.append("unset")

    first, second = setting(), setting()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert events == ["set"]
    second.__exit__(None, None, None)
    assert events == ["set", "unset"]


@pytest.mark.process
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.slow
def test_a_pool_that_forks_after_jax_has_run_does_not_hang():
    alone = lfpt.fit(ROWS, response="calm", **SHORT)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        fits = lfpt.fit_many(ROWS, ["calm"], executor=pool, **SHORT)
        with pytest.raises(ZeroDivisionError):
            executors.results([lambda: 1 / 0], pool, False)
    np.testing.assert_equal(fits["calm"]._posterior.draws, alone._posterior.draws)


@pytest.mark.process
@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_results_though_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    def kill_in_mid_run():
        while not list(tmp_path.glob("*/checkpoint/state.npz")) and not finished.is_set():
            time.sleep(0.005)
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        for worker in busy:
            os.kill(pids[worker], signal.SIGKILL)
            killed.append(worker)

    def save_often():
        from lfpt.runtime import checkpoint

        checkpoint.SECONDS_APART = 0

    options, killed, finished = {"warmup": 500, "draws": 1000}, [], threading.Event()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        client.run(save_often)
        pids = client.run(os.getpid)
        threading.Thread(target=kill_in_mid_run, daemon=True).start()
        fits = lfpt.fit_many(ROWS, ITEMS, executor=client, folder=tmp_path, **SHORT | options)
        finished.set()
        assert killed and not set(killed) & set(client.nthreads())
        assert (list(fits), list(fits.errors)) == (ITEMS[::2], ["words"]), fits
        assert_as_alone(fits, **options)
        fits["calm"].save(tmp_path / "beside-a-client.nc")
        before = written(tmp_path)
        again = lfpt.fit_many(ROWS, ITEMS, executor=client.get_executor(), folder=tmp_path, **SHORT | options)
        assert (len(again), written(tmp_path)) == (2, before)
        assert_folds_and_refits_are_the_serial_ones(client)

        ROWS.to_csv(tmp_path / "rows.csv", index=False)
        flags = ["--scheduler", cluster.scheduler_address, "--chains", "2", "--warmup", "20", "--draws", "30"]
        for folder, which in ("many", ["--responses", "calm"]), ("one/calm", ["--response", "calm"]):
            result = CliRunner().invoke(
                app, ["fit", f"{tmp_path}/rows.csv", "-o", f"{tmp_path}/{folder}", *which, *flags]
            )
            assert result.exit_code == 3, result.output
    assert_as_alone({"calm": lfpt.load(tmp_path / "many/calm/fit.nc")})
    assert len({(tmp_path / folder / "calm/curves.csv").read_text() for folder in ("many", "one")}) == 1


def test_the_command_line_fits_each_response_and_exits_as_the_worst(tmp_path, monkeypatch):
    def run(*flags):
        command = ["fit", f"{tmp_path}/rows.csv", "-o", f"{tmp_path}/out", *flags]
        return CliRunner().invoke(app, command, catch_exceptions=False)

    monkeypatch.setattr(
        running, "sample", lambda spec, how, checkpoint: posterior_of_prior(spec.panel, 2, 10)
    )
    monkeypatch.setattr(lfpt.Fit, "report", lambda fit, path: path.touch())
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    result = run("--responses", "calm,words")
    assert (result.exit_code, "Warning: 'words' was not fitted" in result.stderr) == (2, True)
    assert {path.name for path in (tmp_path / "out" / "calm").iterdir()} == set(output.RESULTS)
    assert list(pd.read_csv(tmp_path / "out" / "items.csv")["error"].isna()) == [True, False]
    assert "holds a fit of other" in run("--responses", "calm", "--seed", "1").stderr
    assert run("--responses", "calm", "--seed", "1", "--overwrite").exit_code == 3
    assert "goes with none of" in run("--responses", "calm", "--response", "calm").stderr
    monkeypatch.setattr("distributed.Client", lambda *_, **__: open(tmp_path))  # noqa: PTH123, SIM115
    assert (
        "No Dask scheduler answers" in run("--responses", "calm", "--scheduler", "tcp://127.0.0.1:1").stderr
    )


def test_a_folder_from_when_the_papers_model_was_the_default_keeps_its_fits(tmp_path):
    lfpt.fit_many(ROWS, ["calm"], folder=tmp_path, model="paper", **SHORT)
    with pytest.warns(UserWarning, match="other data or options"):
        lfpt.fit_many(ROWS, ["calm"], folder=tmp_path, **SHORT)
    with h5py.File(tmp_path / "calm" / "fit.nc", "r+") as file:
        file.attrs["lfpt_fit"] = file.attrs["lfpt_fit"].replace('"former_default": false, ', "")
    with pytest.warns(UserWarning, match="that model is kept"):
        assert "the paper's model" in str(lfpt.fit_many(ROWS, ["calm"], folder=tmp_path, **SHORT)["calm"])
