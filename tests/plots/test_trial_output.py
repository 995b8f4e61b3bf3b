"""A trial's answers as people get them: in figures, in the report and on the command line."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import lfpt
from lfpt import plots
from lfpt.api import running
from lfpt.cli.answers import _assumption
from lfpt.data.trial_arms import Arms
from lfpt.plots.style import level_colours
from lfpt.report.trial import _nearest
from tests.cli.test_cli import run
from tests.helpers import extended, fit_of_model, trial
from tests.plots.test_plots import texts
from tests.report.test_report import words

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
ARM = r"<b>$\arm$"
NEW, USUAL = {ARM: r"=$\new$"}, {ARM: "<i>usual"}
ROWS = trial(3).replace({"new": NEW[ARM], "usual": USUAL[ARM]}).rename(columns={"arm": ARM})
# The last times of those who drop out. The even subjects are the new arm's.
LAST = {"s0": 2.0, "s2": 2.0, "s3": 4.0}
ROWS = ROWS[~(ROWS["time"] > ROWS["subject"].map(LAST))]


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

    arms = "--a", f"{ARM}={NEW[ARM]}", "--b", f"{ARM}={USUAL[ARM]}"
    found = printed("contrast", *arms, "--measure", "time_in", "--levels", "0,1", "--dropout", "shift=-1,0.5")
    dropout = lfpt.Dropout(shift=(-1, 0.5))
    np.testing.assert_allclose(
        found, fit.contrast(NEW, USUAL, measure="time_in", levels=[0, 1], dropout=dropout)
    )
    found = printed("time-in", "--levels", "2", "--at", "age=30", "--times", "0,3")
    pd.testing.assert_frame_equal(found, fit.time_in([2], at={"age": 30}, times=[0, 3]))
    found = printed("tipping-point", *arms, "--shifts=-2,1", "--shifts", "3", "--average")
    pd.testing.assert_frame_equal(found, fit.tipping_point(NEW, USUAL, shifts=([-2, 1], [3]), average=True))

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


def test_the_report_of_a_trial_leads_with_its_estimand_and_its_files_hold_the_methods_answers(fit, folder):
    page = (folder / "report.html").read_text("utf-8")
    top, text = words(page.partition("<h2")[0]), words(page)
    options = {"measure": "win_probability", "times": [8]}
    win = fit.contrast(NEW, USUAL, **options).iloc[0]
    assert f"is {win['mean']:.3f} (95% interval {win['lower']:.3f} to {win['upper']:.3f})" in top
    assert f"The reference is {ARM} {USUAL[ARM]}, because of its label" in top
    assert f"{NEW[ARM]}, 2 of 4 subjects stopped answering" in text and "The tipping point." in text

    sensitivity = pd.read_csv(folder / "sensitivity.csv")
    assumptions = [*sensitivity["dropout"][:3], lfpt.Dropout(level=0), lfpt.Dropout(level=2)]
    for row, dropout in zip(sensitivity.itertuples(), assumptions, strict=True):
        expected = fit.contrast(NEW, USUAL, dropout=dropout, **options).iloc[0]
        assert (row.mean, row.upper) == pytest.approx((expected["mean"], expected["upper"]))
        assert f"{row.mean:.3f} ({row.lower:.3f} to {row.upper:.3f})" in text
    tipping = fit.tipping_point(NEW, USUAL)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "tipping_point.csv")[list(tipping)], tipping)
    np.testing.assert_allclose(pd.read_csv(folder / "arms.csv")["upper"][-18:], fit.curves(at=USUAL)["upper"])
    days = pd.read_csv(folder / "estimands.csv").query("measure == 'time_in' and level == 1")["lower"]
    np.testing.assert_allclose(days, fit.contrast(NEW, USUAL, measure="time_in", levels=[1])["lower"])
    own = fit.time_in([1], at=NEW).iloc[0]
    assert f"{own['mean']:.2f} ({own['lower']:.2f} to {own['upper']:.2f})" in text
    assert pd.read_csv(folder / "dropouts.csv")["count"].sum() == len(LAST)


def test_a_wrong_reference_or_an_earlier_table_stops_a_fit_before_it_samples(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "sample", lambda *_: pytest.fail("It sampled."))
    command = (
        "fit",
        folder / "trial.csv",
        "--covariates",
        "age + dose",
        "--varying",
        f"`{ARM}`",
        "-o",
        tmp_path,
    )
    for reference, message in (f"{ARM}=other", "never saw"), ("dose=0", "8 arms"), ("usual", "arm=usual"):
        for more in (), ("--responses", "response"):
            refused = run(*command, "--reference", reference, *more)
            assert refused.exit_code == 2 and message in refused.stderr
    (tmp_path / "sensitivity.csv").write_text("mine")
    assert "already holds 'sensitivity.csv'" in run(*command).stderr


@pytest.mark.parametrize(
    ("options", "reference", "expected"),
    [
        ({"varying": "arm"}, None, ("arm", "usual", ["new"], "label")),
        ({"varying": "arm"}, {"arm": "new"}, ("arm", "new", ["usual"], "named")),
        ({"covariates": "late + arm"}, None, ("arm", "usual", ["new"], "label")),
        ({"covariates": "arm", "varying": "late"}, None, ("late", 0, [1], "order")),
        ({"covariates": "age + sex"}, {"sex": "1"}, ("sex", 1, [0], "named")),
        ({"covariates": "late", "varying": "period"}, None, None),
        ({"covariates": "age + sex"}, None, None),
        ({"covariates": "sex + late"}, None, ("late", 0, [1], "order")),
        ({"covariates": "late + trt"}, None, ("trt", 0, [1], "order")),
    ],
)
def test_which_covariate_makes_the_arms_and_which_is_the_reference(options, reference, expected):
    number = (rows := trial())["subject"].str[1:].astype(int)
    rows = rows.assign(period=rows["time"] // 5, late=number // 4, sex=number // 2 % 2, trt=number % 2)
    assert Arms.of(lfpt.read(rows, **options), reference) == expected


def test_an_assumption_about_dropouts_can_be_typed():
    assert _assumption("copy_reference") == "copy_reference"
    assert _assumption("shift=1") == lfpt.Dropout(shift=1)
    assert _assumption('level="dead, or worse",2') == lfpt.Dropout(level=("dead, or worse", 2))
    for wrong in "1.0", "shift=", "shift=1,2,3", "shift=far", "delta=1":
        with pytest.raises(lfpt.DataError, match="shift="):
            _assumption(wrong)


def test_the_tipping_point_in_words_is_the_least_shift_each_way():
    table = pd.DataFrame({"shift_a": [-3, -2, -1, 0, 1, 2, 1], "shift_b": [0, 0, 0, 0, 0, 0, 1]})
    table["changed"] = [True, True, False, False, False, False, True]
    assert [row["shift"] for row in _nearest(table, "shift_a", "shift_b")] == [-2]
    assert _nearest(table, "shift_b", "shift_a") == []


def test_the_figures_of_a_trial_draw_its_tables(fit):
    options = {"measure": "win_probability", "dropout": lfpt.Dropout(shift=1.0)}
    curve, null = plots.contrast(fit, NEW, USUAL, **options).lines
    np.testing.assert_array_equal(curve.get_ydata(), fit.contrast(NEW, USUAL, **options)["mean"])
    assert null.get_ydata()[0] == 0.5
    options = {"measure": "time_in", "levels": [0, 1]}
    point = plots.contrast(fit, NEW, USUAL, **options).lines[0]
    np.testing.assert_array_equal(point.get_xdata(), fit.contrast(NEW, USUAL, **options)["mean"])
    time_in = plots.time_in(fit, by=ARM)
    assert time_in.lines[1].get_xdata()[0] == fit.time_in([2], at=NEW)["mean"][0]
    stacked = plots.stacked(fit, by=ARM)[1]
    lowest = stacked.collections[0].get_paths()[0].vertices[:, 1]
    assert set(lowest) == {0, *fit.curves(at=NEW).query("level == 0")["mean"]}

    left = plots.dropouts(fit.panel, NEW, USUAL)[0]
    last = ROWS.query("subject in ('s0', 's2') and time == 2")["response"]
    for level, (area, colour) in enumerate(zip(left.collections, level_colours(3), strict=True)):
        corners = area.get_paths()[0].vertices
        assert corners[:, 1].max() == (last <= level).sum() / 4 and not corners[corners[:, 0] < 2, 1].any()
        assert to_hex(area.get_facecolor()[0]) == colour.lower()

    options = {"shifts": ([-9, 9], [9]), "prob": 0.05}
    table, tipping = fit.tipping_point(NEW, USUAL, **options), plots.tipping_point(fit, NEW, USUAL, **options)
    sides = np.sign(table["lower"] - 0.5) / 2 + np.sign(table["upper"] - 0.5) / 2
    assert sides.nunique() > 1
    np.testing.assert_array_equal(tipping.images[0].get_array().T.ravel(), sides)
    assert tipping.texts[2].get_text() == f"{table['mean'][4]:.2f}"
    for ax in time_in, stacked, left, tipping:
        assert r"$\new$" in texts(ax)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.contrast(fit, NEW, USUAL, measure="win_probability", level=1), "level= goes with"),
        (lambda fit: plots.tipping_point(fit, NEW, USUAL, shifts=[1], times=[4, 8]), "Give one time"),
        (lambda fit: plots.dropouts(fit, NEW, NEW), "two arms"),
        (lambda fit: plots.stacked(fit, by="site"), "by= must be one of"),
        (lambda fit: plots.stacked(fit, by=ARM, at=NEW), "other covariates"),
        (lambda fit: plots.effects(fit, part="level"), "absorbing levels"),
        (lambda fit: fit.report("unwritten.html", reference="usual"), "reference= must give"),
    ],
)
def test_what_a_trial_cannot_show_is_named(fit, draw, message):
    with pytest.raises(lfpt.DataError, match=message):
        draw(fit)
