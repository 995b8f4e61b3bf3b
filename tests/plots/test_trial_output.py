"""A trial's answers as people get them: in figures, in the report and on the command line."""

import io

import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt import plots
from lfpt.api import running
from tests.cli.test_cli import run
from tests.helpers import extended, fit_of_model, trial
from tests.plots.test_plots import texts
from tests.report.test_report import words

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
ARM = r"<b>$\arm$"
NEW, USUAL = {ARM: r"=$\new$"}, {ARM: "<i>usual"}
ROWS = trial(3).replace({"new": NEW[ARM], "usual": USUAL[ARM]}).rename(columns={"arm": ARM})


@pytest.fixture(scope="module")
def fit():
    return fit_of_model(extended(None, rows=ROWS, covariates="age", varying=[ARM], stages="shared"), draws=25)


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    """`lfpt fit`, with those draws in place of the sampler's."""
    folder = tmp_path_factory.mktemp("trial")
    ROWS.to_csv(folder / "trial.csv", index=False)

    def sample(spec, how, checkpoint):
        assert (spec.model.keywords, spec.kernel) == (fit._posterior.model.keywords, lfpt.kernels.Matern32())
        np.testing.assert_array_equal(spec.panel.x, fit.panel.x)
        return fit._posterior

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(running, "sample", sample)
        options = "--covariates", "age", "--varying", f"`{ARM}`", "--stages", "shared", "--kernel", "matern32"
        assert run("fit", folder / "trial.csv", *options, "-o", folder).exit_code == 3
    return folder


def test_figures_draw_the_tables_and_show_labels_as_typed(fit):
    options = {"measure": "odds_ratio", "cumulative": True}
    contrast = plots.contrast(fit, NEW, USUAL, level=2, **options)
    expected = fit.contrast(NEW, USUAL, **options).query("level == 2")["mean"]
    np.testing.assert_array_equal(contrast.lines[0].get_ydata(), expected)
    groups = plots.groups(fit, ARM, level=1)
    np.testing.assert_array_equal(
        groups.lines[0].get_ydata(), fit.curves(at=USUAL).query("level == 1")["mean"]
    )
    effects = plots.effects(fit)
    np.testing.assert_array_equal(effects.lines[0].get_xdata(), fit.effects()["mean"])
    for ax in contrast, groups, effects, fit.plot(at=NEW):
        assert r"$\new$" in texts(ax)
    assert len(plots.groups(fit, "age").lines) == 3


def test_the_report_and_the_files_give_the_contrast(fit, folder):
    page = (folder / "report.html").read_text("utf-8")
    average = fit.contrast(NEW, USUAL, cumulative=True, average=True).iloc[0]
    assert f"{ARM} {NEW[ARM]} and {ARM} {USUAL[ARM]} show no clear difference" in words(page)
    assert f"1 or above: {100 * average['mean']:+.1f} percentage points" in words(page)
    assert "<b>" not in page and "<i>" not in page
    contrasts = pd.read_csv(folder / "contrasts.csv")
    assert set(contrasts["a"]) == {"'" + NEW[ARM]}
    np.testing.assert_allclose(contrasts["upper"], fit.contrast(NEW, USUAL)["upper"])
    np.testing.assert_allclose(pd.read_csv(folder / "effects.csv")["mean"], fit.effects()["mean"])


def test_commands_answer_as_the_methods_do(fit, folder):
    def printed(command, *arguments):
        result = run(command, folder / "fit.nc", *arguments)
        assert result.exit_code == 3, result.stderr
        return pd.read_csv(io.StringIO(result.stdout))

    np.testing.assert_allclose(printed("checks")["p_value"], fit.checks()["p_value"])
    found = printed("curves", "--at", f"{ARM}={NEW[ARM]}", "--at", "age=30", "--times", "1.5,9")
    pd.testing.assert_frame_equal(found, fit.curves(at=NEW | {"age": 30}, times=[1.5, 9]))
    found = printed("contrast", "--a", "age=60", "--b", "age=30", "--measure", "ratio", "--average")
    pd.testing.assert_frame_equal(
        found, fit.contrast({"age": 60}, {"age": 30}, measure="ratio", average=True)
    )

    history = ROWS.query("subject == 's0' and time < 3").assign(subject="007")
    rows = history.assign(time=history["time"] - 4.5).drop(columns="response")
    for name, table in ("history", history), ("rows", rows):
        table.to_csv(folder / f"{name}.csv", index=False)
    command = "predict", folder / "fit.nc", folder / "rows.csv", "--history", folder / "history.csv"
    assert run(*command, "-o", folder / "ahead.csv").exit_code == 3
    found = pd.read_csv(folder / "ahead.csv", dtype={"subject": str})
    assert found[["subject", "time"]].to_numpy().tolist() == rows[["subject", "time"]].to_numpy().tolist()
    np.testing.assert_allclose(found[["0", "1", "2"]], fit.predict(rows, history=history))
    refused = run(*command, "-o", folder / "ahead.csv")
    assert refused.exit_code == 2 and "--overwrite" in refused.stderr
    refused = run("curves", folder / "fit.nc", "--at", f"{ARM}=other")
    assert refused.exit_code == 2 and "never saw" in refused.stderr
