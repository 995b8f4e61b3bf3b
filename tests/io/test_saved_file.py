import json
from contextlib import ExitStack
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lfpt
from lfpt._util.writing import write_table
from lfpt.api import fitting
from lfpt.data.rows import read_history, read_later
from lfpt.io.saved_file import FORMAT_VERSION, read_posterior, write_posterior
from lfpt.runtime.identity import identity_of
from tests.data.diaries import diary, with_gaps
from tests.helpers import KINDS, MODELS, fit_of_model, posterior_of_prior, study, trial

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")]
START = pd.Timestamp("2024-03-28 09:30:00.250")
FORMS = {
    "numbers": lambda rows: rows.assign(subject=rows["subject"].str[1:].astype(int), time=rows["time"] / 3),
    "dates": lambda rows: rows.assign(time=START + pd.to_timedelta(rows["time"], "D")),
    "zoned": lambda rows: rows.assign(
        time=START.tz_localize("Europe/Paris") + pd.to_timedelta(rows["time"], "D")
    ),
    "durations": lambda rows: rows.assign(time=pd.to_timedelta(rows["time"], "h")),
    "ids": lambda rows: rows.assign(subject=rows["subject"].map({"s0": "007", "s1": "7", "s2": "参加者"})),
}


def small_fit(form="numbers", levels=(0, 1), model=MODELS[0]):
    rows = FORMS[form](study(len(levels), 3))
    rows["response"] = rows["response"].map(dict(enumerate(levels)))
    return lfpt.Fit(posterior_of_prior(lfpt.read(rows, levels=levels), 2, 10, model=model, thinning=4))


@pytest.mark.parametrize(
    ("form", "levels"),
    list(
        zip(
            FORMS,
            [(0, 0.5, 1), (False, True), ("no", "yes"), (0, 1, "2+"), ("=bad", "так", "$a$")],
            strict=True,
        )
    ),
)
def test_a_loaded_fit_gives_every_answer_that_the_fresh_one_does(tmp_path, form, levels):
    fresh = small_fit(form, levels)
    fresh.save(tmp_path / "fit.nc")
    loaded = lfpt.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fresh)
    assert repr((loaded.panel.levels, loaded.priors)) == repr((levels, fresh.priors))
    pd.testing.assert_frame_equal(loaded.summary(), fresh.summary())
    for kind in KINDS:
        pd.testing.assert_frame_equal(loaded.curves(kind), fresh.curves(kind), check_exact=True)
    for group in "posterior", "sample_stats", "observed_data", "constant_data", "posterior_predictive":
        xr.testing.assert_identical(loaded.idata[group], fresh.idata[group])
    assert loaded.plot().get_xlabel() == fresh.plot().get_xlabel()

    opened = az.from_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    xr.testing.assert_equal(opened.posterior["Z"], fresh.idata.posterior["Z"])
    loaded.save(tmp_path / "again.nc")
    assert str(lfpt.load(tmp_path / "again.nc")) == str(fresh)


@pytest.mark.parametrize("model", MODELS)
def test_a_loaded_fit_of_any_model_draws_what_is_not_stored_as_the_fresh_one_does(tmp_path, model):
    fresh = small_fit("zoned", ("low", "mid", "high"), model)
    fresh.save(tmp_path / "fit.nc")
    loaded, times = lfpt.load(tmp_path / "fit.nc"), fresh.panel.times[:3] + pd.Timedelta(hours=5)
    assert (str(loaded), loaded.scores()) == (str(fresh), fresh.scores())
    for ask in (
        *(lambda fit, kind=kind: fit.curves(kind, times=times, band="simultaneous") for kind in KINDS),
        lambda fit: fit.predict(pd.DataFrame({"subject": ["s0", "s1", "x"], "time": times}), prob=0.9),
        lambda fit: fit.covariance(),
        lambda fit: fit.covariance("unstructured"),
        lambda fit: fit.components(times=times),
        lambda fit: fit.correlation("polychoric", times=times),
        lambda fit: fit.joint_probability(fit.panel.times[0], fit.panel.times),
        lambda fit: fit.moments().covariance,
    ):
        pd.testing.assert_frame_equal(answer := ask(loaded), ask(fresh), check_exact=True)
        assert answer.notna().all(axis=None)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_file_of_each_format_gives_the_curves_that_it_gave_when_saved(version, request):
    if version < 5:
        request.getfixturevalue("fresh_variances")
    path = Path(__file__).parents[1] / "saved" / f"format-{version}.nc"
    fit = lfpt.load(path)
    assert "2 chains of 50 warm-up and 10 further iterations" in str(fit)
    priors = [
        "rho=Uniform(1, 6)",
        "sigma2=Gamma(4, 2)",
        "share=Beta(2, 2)",
        "nu=Uniform(5, 12)",
        "nu=Uniform(6, 60)",
        "rho=Uniform(2, 5)",
        "rho=Uniform(2, 6)",
        "rho=Uniform(1, 3)",
    ]
    assert priors[version - 1] in repr(fit.priors)
    for kind, saved in pd.read_csv(path.with_suffix(".csv")).groupby("kind"):
        curves = fit.curves(kind, times=saved["time"] if version > 1 else None)
        curves = curves if version > 1 else curves.astype({"time": str})
        expected = saved[curves.columns].reset_index(drop=True)
        pd.testing.assert_frame_equal(curves, expected, check_dtype=False, atol=1e-6, rtol=0)


def test_a_file_of_format_6_reads_later_rows_with_its_options():
    fit = lfpt.load(Path(__file__).parents[1] / "saved" / "format-6.nc")
    rows = pd.DataFrame(
        {"site": "a", "id": 1, "item": ["itch", "itch", "sleep"], "time": [0, -99, 2], "flag": ""}
    )
    with pytest.warns(UserWarning, match="Left out 2 rows"):
        past = read_history(fit.panel, rows)
    assert (list(past.rows.ids), list(past.level)) == (["a/1"], [0])
    assert (past.rows.x == fit.panel.x[0]).all()


def test_a_file_of_format_7_reads_later_rows_with_its_absorbing_level_and_clusters():
    panel = lfpt.load(Path(__file__).parents[1] / "saved" / "format-7.nc").panel
    rows = pd.DataFrame(
        {"subject": "x", "time": [0, 1, 3], "response": [1, 3, 3], "arm": "new", "site": "b", "ward": 0}
    )
    past = read_history(panel, rows)
    assert (list(past.level), past.rows.cluster.tolist()) == ([1, 3], [[1, 4]] * 2)


def test_a_file_of_format_8_reads_later_rows_with_its_schedule_and_imputed_cells():
    panel = lfpt.load(Path(__file__).parents[1] / "saved" / "format-8.nc").panel
    seen = panel.design.schedule.take(panel.design.place)
    rows = seen.table.assign(subject=panel.subjects[seen.subject], time=seen.time)
    later, _, _ = read_later(panel, rows.assign(sent=pd.to_datetime(rows["sent"], unit="D")), None)
    recipe, imputed = panel.design.unknowns.recipe, np.arange(len(panel.design.unknowns.start)) % 2
    found, fitted = (recipe.resolved(x, imputed)[:, : panel.design.width] for x in (later.x, panel.x))
    np.testing.assert_allclose(found, fitted, atol=1e-6)


def test_a_schedule_is_saved_and_its_formulas_are_checked_again(tmp_path):
    rows = with_gaps(diary(), "stress", "place")
    formula = 'within(stress) + lag(place) + lag(response, within="4h") + hour(time)'
    options = {"slopes": "within(stress)", "missing_covariates": "impute", "origin": "subject", "grid": 4}
    fresh = fit_of_model(fitting.prepare(rows, covariates=formula, **options), draws=5)._posterior
    write_posterior(fresh, tmp_path / "fit.nc")
    loaded = read_posterior(tmp_path / "fit.nc")
    assert (identity_of(loaded), loaded.model) == (identity_of(fresh), fresh.model)
    assert repr(loaded.panel) == repr(fresh.panel)
    np.testing.assert_equal((loaded.draws, loaded.panel.x), (fresh.draws, fresh.panel.x))
    pd.testing.assert_frame_equal(loaded.panel.design.table, fresh.panel.design.table)
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        description = json.loads(file.attrs["lfpt_fit"])
        description["design"]["covariates"] = "lag(stress.to_csv('written'))"
        file.attrs["lfpt_fit"] = json.dumps(description)
    with pytest.raises(lfpt.DataError, match="cannot use"):
        read_posterior(tmp_path / "fit.nc")


def test_a_checkpoint_knows_which_columns_have_slopes():
    rows, options = diary(), {"covariates": "stress + alone", "grid": 4}
    first, second = (identity_of(fitting.prepare(rows, slopes=x, **options)) for x in ("stress", "alone"))
    assert first["covariates"] == second["covariates"]
    assert first["data"] != second["data"]


def test_a_fit_with_no_subjects_curves_is_saved_with_its_ids_absorbing_level_and_clusters(tmp_path):
    rows = trial(2, 12)
    number, is_dead = rows["subject"].str[1:].astype(int), rows["time"] > 8 - rows["age"] / 20
    rows = rows.assign(
        response=(is_dead & (number % 3 > 0)).astype(int),
        site=np.array(["007", "7", "東"])[number // 4],
        ward=number // 2 % 2,
    )
    options = {"absorbing": 1, "cluster": ["site", "ward"], "covariates": "arm"}
    fresh = fit_of_model(fitting.prepare(rows, **options), draws=5)._posterior
    write_posterior(fresh, tmp_path / "fit.nc")
    loaded = read_posterior(tmp_path / "fit.nc")
    assert (identity_of(loaded), loaded.model) == (identity_of(fresh), fresh.model)
    assert (repr(loaded.panel), loaded.panel.absorbing) == (repr(fresh.panel), (1,))
    assert repr(loaded.panel.clusters.labels) == repr(fresh.panel.clusters.labels)
    pd.testing.assert_index_equal(loaded.panel.subjects, fresh.panel.subjects)
    np.testing.assert_equal(loaded.draws, fresh.draws)
    assert len(az.from_netcdf(tmp_path / "fit.nc", engine="h5netcdf").constant_data["subject"]) == 12


def test_loading_an_unconverged_fit_warns(tmp_path):
    small_fit().save(tmp_path / "fit.nc")
    with pytest.warns(lfpt.ConvergenceWarning, match="Lagging"):
        lfpt.load(tmp_path / "fit.nc")


def test_wrong_files_are_named(tmp_path):
    small_fit().save(tmp_path / "newer.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "newer.nc").read_bytes()[:5000])
    (tmp_path / "text.nc").write_text("subject,time\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with h5py.File(tmp_path / "newer.nc", "r+") as file:
        file.attrs["lfpt_format"] = 99
    messages = {
        "newer": "version 99.*Upgrade",
        "cut": "cut short",
        "text": "not a saved",
        "foreign": "not one that",
        "absent": "no such file",
    }
    for name, message in messages.items():
        with pytest.raises(lfpt.DataError, match=message):
            lfpt.load(tmp_path / f"{name}.nc")


@pytest.mark.parametrize("room", [1, 3000, 15_000])
def test_a_save_on_a_full_disk_says_so_and_keeps_the_earlier_file(tmp_path, room):
    resource = pytest.importorskip("resource")
    (tmp_path / "fit.nc").write_text("earlier")
    fit, usual = small_fit(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(lfpt.DataError, match="File too large"), ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_FSIZE, usual)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
        fit.save(tmp_path / "fit.nc")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"fit.nc": "earlier"}


def test_text_stays_text_and_numbers_stay_numbers_in_a_spreadsheet(tmp_path):
    table = pd.DataFrame({"mixed": [-2, "=1+1", "é"], "text": ["@a", "-x", "ok"], "number": [-2, -1, 0]})
    write_table(table, tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text(
        "utf-8"
    ) == "\ufeffmixed,text,number\n-2,'@a,-2\n'=1+1,'-x,-1\né,ok,0\n"


def test_a_model_without_a_kernel_is_not_opened_with_one():
    with pytest.raises(lfpt.DataError, match="glmm model has no kernel"):
        lfpt.load(Path(__file__).parents[1] / "saved" / "release" / "nuts-glmm.nc", kernel="Constant")
