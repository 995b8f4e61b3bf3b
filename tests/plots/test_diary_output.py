"""Slopes, lags, imputed cells and joint fits as people get them: in figures, reports and commands."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt import plots
from lfpt.api import fitting, joint_running, running
from lfpt.data.items import read_items
from lfpt.models.joint_specification import specify_items
from tests.cli.test_cli import run
from tests.data.diaries import with_gaps
from tests.helpers import fit_of_model
from tests.items import PRIORS, joint_of_prior
from tests.plots.test_plots import texts
from tests.report.test_report import words

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ODD = r"=<b>$\sad$"
DIARY = lfpt.simulate.stress_study(subjects=8, days=2)[0].rename(columns={"sad": ODD})
GAPPY, ITEMS = with_gaps(DIARY, "stress"), ["worry", ODD]
FORMULA, LAGS = "within(stress) + between(stress) + lag(response)", f"lag(worry) + lag(`{ODD}`)"


def written(module, posterior, folder, rows, command, *options):
    """A command's folder, with these draws in place of the sampler's. Gives what it would have sampled."""
    asked = []
    rows.to_csv(folder / "diary.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "sample", lambda spec, how, checkpoint: asked.append(spec) or posterior)
        assert run(command, folder / "diary.csv", *options, "-o", folder).exit_code == 3
    return asked[0]


def printed(*arguments):
    return pd.read_csv(io.StringIO(run(*arguments).stdout))


def assert_same_numbers(found, expected):
    np.testing.assert_allclose(found.select_dtypes(float), expected.select_dtypes(float), atol=1e-4)


@pytest.fixture(scope="module")
def fit():
    options = {"covariates": FORMULA, "slopes": "within(stress)", "missing_covariates": "impute"}
    return fit_of_model(fitting.prepare(GAPPY, response="worry", trend="constant", **options), draws=10)


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    folder, options = tmp_path_factory.mktemp("diary"), ["--response", "worry", "--covariates", FORMULA]
    options += ["--slopes", "within(stress)", "--missing-covariates", "impute"]
    spec = written(running, fit._posterior, folder, GAPPY, "fit", *options)
    np.testing.assert_array_equal(spec.panel.x, fit.panel.x)
    assert spec.model.slopes and spec.model.imputation
    return folder


@pytest.fixture(scope="module")
def joint():
    return joint_of_prior(specify_items(read_items(DIARY, ITEMS, covariates=LAGS), PRIORS), 2, 10)


@pytest.fixture(scope="module")
def joint_folder(joint, tmp_path_factory):
    folder, options = tmp_path_factory.mktemp("joint"), ["--responses", ",".join(ITEMS), "--covariates", LAGS]
    spec = written(joint_running, joint._posterior, folder, DIARY, "joint", *options)
    np.testing.assert_array_equal(spec.items[ODD].panel.x, joint[ODD].panel.x)
    return folder


def test_the_figure_of_slopes_draws_their_table(fit):
    ax, table = plots.slopes(fit), fit.effects("slopes").sort_values("mean")
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 1], table["mean"])
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], table[["lower", "upper"]])
    assert [x.get_text() for x in ax.get_xticklabels()] == [*map(str, table["subject"])]


def test_slopes_are_written_and_printed(fit, folder):
    for kind in "slopes", "spread":
        assert_same_numbers(pd.read_csv(folder / f"{kind}.csv"), fit.effects(kind))
        assert_same_numbers(printed("effects", folder / "fit.nc", "--kind", kind), fit.effects(kind))


def test_the_report_tells_of_each_term_and_counts_rows_with_no_lag_and_imputed_cells(fit, folder):
    text, effects = words((folder / "report.html").read_text("utf-8")), fit.effects().set_index("covariate")
    for lead, name in ("Within:", "within"), ("Between:", "between"):
        number = re.search(rf"{lead} .*?\((.*?);", text)[1]
        assert float(number) == pytest.approx(effects.loc[f"{name}(stress)", "mean"], rel=0.01)
    answered, is_first = GAPPY["worry"].notna(), GAPPY["time"].dt.hour == 9
    assert f"{(answered & (is_first | GAPPY['worry'].shift().isna())).sum()} have no lag(response)" in text
    assert f"stress is imputed on {(answered & GAPPY['stress'].isna()).sum()} rows" in text
    assert "How the effects differ between subjects" in text


def test_a_saved_fit_predicts_rows_whose_covariates_are_empty(fit, folder):
    found = printed("predict", folder / "fit.nc", folder / "diary.csv")
    assert len(found) == len(GAPPY)
    assert_same_numbers(found, fit.predict(GAPPY))


def test_the_network_has_an_arrow_for_each_clear_edge_and_names_as_typed(joint):
    table, ax = joint.network(prob=0.2), plots.network(joint, prob=0.2)
    clear = table[table["lower"] * table["upper"] > 0]
    signs = {f"{x.source} -> {x.target}": x.mean > 0 for x in clear.itertuples()}
    assert signs and {line.get_gid(): line.get_linestyle() == "-" for line in ax.lines} == signs
    assert len(plots.network(joint, edges="all").lines) == 4
    assert r"=&lt;b&gt;$\sad$" in texts(ax)
    assert f"{joint.associations('within')['mean'][0]:.2f}"[-3:] in texts(plots.associations(joint, "within"))


def test_a_joint_fits_files_and_commands_give_its_answers(joint, joint_folder):
    saved, pairs = joint_folder / "fit.nc", pd.read_csv(joint_folder / "associations.csv")
    assert_same_numbers(pairs.query("kind == 'between'"), joint.associations())
    assert_same_numbers(printed("associations", saved, "--kind", "within"), joint.associations("within"))
    assert_same_numbers(printed("network", saved), joint.network())
    assert_same_numbers(printed("effects", saved, "--item", ODD), joint[ODD].effects())
    found = printed("predict", saved, joint_folder / "diary.csv", "--item", "worry")
    assert_same_numbers(found, joint.predict(DIARY, "worry"))
    assert set(pd.read_csv(joint_folder / "network.csv")["source"]) == {"worry", f"'{ODD}"}
    assert {x.stem for x in joint_folder.glob("*.png")} == {"curves", "between", "within", "network"}


def test_a_joint_report_keeps_names_as_text_and_says_that_it_has_not_converged(joint, joint_folder):
    page = (joint_folder / "report.html").read_text("utf-8")
    assert "<b>" not in page and ODD in words(page)
    assert "Do not rely on these results" in words(page)
    assert f"<td>{joint.associations('within')['mean'][0]:z.2f}</td>" in page


def test_a_command_for_the_other_kind_of_fit_is_refused_by_name(folder, joint_folder):
    for cause, *arguments in (
        ("--item", "curves", joint_folder / "fit.nc"),
        ("--item goes with a joint fit", "curves", folder / "fit.nc", "--item", "worry"),
        ("joint", "network", folder / "fit.nc"),
    ):
        result = run(*arguments)
        assert (result.exit_code, cause in result.stderr) == (2, True)
