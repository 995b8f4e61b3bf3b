import subprocess
import sys

import pandas as pd
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

import lfpt
from lfpt.cli import app
from tests.helpers import study

COLUMNS = ["--subject", "who", "--time", "day", "--response", "mood", "--levels", '-1,"=ok, fine",good']


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def python(code, *arguments):
    return subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=False
    )


@pytest.fixture
def diary(tmp_path):
    rows = study(3).set_axis(["who", "day", "mood"], axis=1)
    rows["mood"] = rows["mood"].map({0: "-1", 1: "=ok, fine", 2: "good"})
    rows.to_csv(tmp_path / "diary.csv", index=False)
    return tmp_path / "diary.csv"


def test_an_unconverged_fit_exits_3_with_its_files_written_and_then_kept(diary, tmp_path):
    out = tmp_path / "a" / "out"
    command = (
        "fit",
        diary,
        *COLUMNS,
        "--priors",
        "rho=Uniform(1, 6)",
        "--warmup",
        20,
        "--draws",
        30,
        "-o",
        out,
    )
    result = run(*command)
    assert result.exit_code == 3
    assert "Warning: The chains have not converged" in result.stderr
    assert "rho ~ Uniform(1, 6)" in result.stdout
    assert sorted(path.name for path in out.iterdir()) == [
        "curves.csv",
        "curves.png",
        "fit.nc",
        "report.html",
        "summary.csv",
    ]
    with pytest.warns(lfpt.ConvergenceWarning):
        fit = lfpt.load(out / "fit.nc")
    curves = pd.read_csv(out / "curves.csv")
    assert list(curves["level"][:3]) == ["-1", "'=ok, fine", "good"]
    pd.testing.assert_frame_equal(curves.drop(columns="level"), fit.curves().drop(columns="level"))
    pd.testing.assert_frame_equal(pd.read_csv(out / "summary.csv", index_col=0), fit.summary())
    assert imread(out / "curves.png").std() > 0

    saved = (out / "curves.csv").read_text()
    refused = run(*command, "--seed", 1)
    assert (refused.exit_code, (out / "curves.csv").read_text()) == (2, saved)
    assert "--overwrite" in refused.stderr
    assert "Sampling" not in run(*command, "--seed", 1, "--overwrite", "--no-progress").stderr
    assert (out / "curves.csv").read_text() != saved


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "no column 'subject'"),
        (COLUMNS[:6], "levels="),
        ([*COLUMNS, "--priors", "rho"], "Give each name once"),
        ([*COLUMNS, "--priors", "tau=Normal(0, 1)"], "no prior named 'tau'"),
        ([*COLUMNS, "--priors", "nu=Uniform(1, 9)"], "below 3"),
        ([*COLUMNS, "--sampler", "best"], "sampler="),
        ([*COLUMNS, "--model", "spline"], "'glmm'"),
        ([*COLUMNS, "--knots", "3"], "knots= goes"),
        ([*COLUMNS, "--grid", "2.5"], "grid="),
        ([*COLUMNS, "--chains", "many"], "--chains"),
        ([*COLUMNS, "-o", "diary.csv/out"], "Cannot write in"),
    ],
)
def test_bad_input_exits_2_with_a_message(diary, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    result = run("fit", diary, "-o", "out", *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_describe(diary):
    result = run("describe", diary, *COLUMNS, "--grid", "0,4,8")
    assert result.exit_code == 0
    assert "Subjects   8 in 'who'" in result.stdout
    assert "grid of 3 points" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "code"), [(["--help"], 0), (["describe", "FILE", *COLUMNS], 0), (["describe", "FILE"], 2)]
)
def test_help_and_describe_import_nothing_slow(diary, arguments, code):
    script = "import sys, runpy; sys.modules |= dict.fromkeys(['jax', 'jaxtyping', 'narwhals', 'scipy']); "
    script += "runpy.run_module('lfpt', run_name='__main__')"
    result = python(script, *(diary if argument == "FILE" else argument for argument in arguments))
    assert result.returncode == code, result.stderr


def test_a_command_collects_its_own_garbage_and_passes_over_its_imports():
    script = "import gc, runpy, lfpt.cli; lfpt.cli.app = lambda **_: "
    script += "print(gc.isenabled(), gc.get_freeze_count() > len(gc.get_objects())); "
    result = python(script + "runpy.run_module('lfpt', run_name='__main__')")
    assert result.stdout.split() == ["True", "True"], result.stderr


def test_importing_lfpt_changes_no_jax_setting():
    script = "import jax; before = dict(jax.config.values); from lfpt import *; Priors.elicit(error_range=1)"
    result = python(f"{script}; assert {{k: jax.config.values[k] for k in before}} == before")
    assert result.returncode == 0, result.stderr
