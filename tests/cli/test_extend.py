"""`lfpt extend`, against `Fit.extend`."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt.api import output
from lfpt.io.saved_file import read_posterior
from lfpt.runtime import driver
from tests.cli.test_cli import run
from tests.helpers import quiet_fit, study


@pytest.fixture(scope="module")
def first():
    return quiet_fit(study(3), model="paper", chains=2, warmup=20, draws=20)


@pytest.fixture
def saved(first, tmp_path):
    first.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.fixture
def quick(monkeypatch):
    """Without the checks, the report and the figure, which take most of the time."""
    monkeypatch.setattr(lfpt.Fit, "_misfit_warnings", lambda fit: [])
    monkeypatch.setattr(lfpt.Fit, "_checks_if_possible", None)
    monkeypatch.setattr(lfpt.Fit, "report", lambda fit, path: path.touch())
    monkeypatch.setattr(output, "draw_figure", lambda fit: None)
    monkeypatch.setattr(output, "write_figure", lambda ax, folder: (folder / "curves.png").touch())


@pytest.fixture(scope="module")
def assert_extended(first):
    with pytest.warns(lfpt.ConvergenceWarning):
        longest = lfpt.Fit(first._posterior).extend(70, progress=False)._posterior.draws

    def check(path, draws):
        found = read_posterior(path)
        np.testing.assert_equal(found.draws, {name: x[:, : 20 + draws] for name, x in longest.items()})
        return lfpt.Fit(found)

    return check


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_in_place_it_draws_as_the_method_and_writes_all_that_fit_does(assert_extended, saved):
    saved.with_name("summary.csv").write_text("old")
    result = run("extend", saved, "--draws", 7)
    assert (result.exit_code, result.stderr.count("Warning: The chains have not converged")) == (3, 1)
    expected = assert_extended(saved, 7)
    assert names(saved.parent) == set(output.RESULTS)
    pd.testing.assert_frame_equal(
        pd.read_csv(saved.with_name("summary.csv"), index_col=0), expected.summary()
    )


@pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
def test_by_default_it_goes_on_until_converged(saved, quick, monkeypatch):
    monkeypatch.setattr("lfpt.analysis.diagnostics.LEAST_ESS", 8)
    monkeypatch.setattr("lfpt.analysis.diagnostics.MOST_RHAT", 1.2)
    assert not lfpt.load(saved).converged
    assert run("extend", saved).exit_code == 0
    assert lfpt.load(saved).converged


def test_another_folder_gets_the_results_as_private_as_the_fit(assert_extended, saved, quick):
    saved.chmod(0o600)
    before, out, usual = saved.read_bytes(), saved.with_name("out"), os.umask(0o022)
    try:
        assert run("extend", saved, "--draws", 3, "-o", out).exit_code == 3
    finally:
        assert os.umask(usual) == 0o022
    assert sys.platform == "win32" or not any(path.stat().st_mode & 0o077 for path in [out, *out.iterdir()])
    refused = run("extend", saved, "--draws", 4, "-o", out)
    assert (refused.exit_code, "--overwrite" in refused.stderr) == (2, True)
    assert run("extend", saved, "--draws", 4, "-o", out, "--overwrite").exit_code == 3
    assert_extended(out / "fit.nc", 4)
    assert (saved.read_bytes(), names(out)) == (before, set(output.RESULTS))


def test_a_file_of_another_name_is_extended_alone(assert_extended, saved, quick):
    own = saved.rename(saved.with_name("mood.nc"))
    assert run("extend", own, "--draws", 3).exit_code == 3
    assert_extended(own, 3)
    assert names(own.parent) == {"mood.nc"}


def test_a_stop_or_a_failure_leaves_the_fit_and_the_same_command_goes_on(
    assert_extended, saved, quick, monkeypatch
):
    def stop(*_):
        raise KeyboardInterrupt

    def fail(*_):
        raise lfpt.DataError("No space left.")

    before = saved.read_bytes()
    for owner, name, action, status in (driver, "show", stop, 130), (output, "write_figure", fail, 2):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, action)
            assert run("extend", saved, "--draws", 70).exit_code == status
        assert saved.read_bytes() == before and (saved.with_name("checkpoint") / "state.npz").exists()
    other = run("extend", saved, "--draws", 5)
    assert (other.exit_code, "Or add --overwrite" in other.stderr) == (2, True)
    with monkeypatch.context() as patch:
        patch.setattr(driver, "show", fail)  # All was drawn before.
        assert run("extend", saved, "--draws", 70).exit_code == 3
    assert_extended(saved, 70)
    assert names(saved.parent) == set(output.RESULTS)


@pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
def test_overwrite_discards_the_checkpoint_of_another_extension(assert_extended, saved, quick):
    lfpt.load(saved).extend(9, progress=False, checkpoint=saved.with_name("checkpoint"))
    assert run("extend", saved, "--draws", 2, "--overwrite").exit_code == 3
    assert_extended(saved, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["none.nc"], "no such file"),
        (["fit.nc", "--draws", 0], "1 or more"),
        (["fit.nc", "--shards", 0], "1 or more"),
        (["fit.nc", "--checkpoint", "kept", "--no-checkpoint"], "not both"),
        (["fit.nc", "-o", "fit.nc/out"], "Cannot write in"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(saved, monkeypatch, arguments, message):
    monkeypatch.chdir(saved.parent)
    result = run("extend", *arguments)
    assert (result.exit_code, result.stdout, names(Path())) == (2, "", {"fit.nc"})
    assert message in result.stderr
