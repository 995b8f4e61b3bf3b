"""Reading covariates, formulas and binomial counts."""

import json
from pathlib import Path

import h5py
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import lfpt
from lfpt.models.model_data import model_data
from tests.helpers import extended, fit_of_model, trial

pytestmark = pytest.mark.versions
ROWS = trial(n_subjects=12).assign(
    site=lambda rows: np.array(list("abc"))[rows["subject"].str[1:].astype(int) % 3]
)


def test_effects_in_the_users_units_give_the_samplers_offsets():
    rows = ROWS.rename(columns={"age": "age at entry"})
    spec = extended(None, 2, rows=rows, covariates="site + log(`age at entry`) * dose", varying="arm + dose")
    draw, seen = fit_of_model(spec, 1, 2).idata.posterior.isel(chain=0, draw=1), rows.iloc[spec.panel.row]
    age = np.log(seen["age at entry"])
    columns = {
        "site[T.b]": seen["site"] == "b",
        "site[T.c]": seen["site"] == "c",
        "log(`age at entry`)": age,
        "dose": seen["dose"],
        "arm[T.usual]": seen["arm"] == "usual",
        "log(`age at entry`):dose": age * seen["dose"],
    }
    assert list(draw["covariate"]) == list(columns)
    expected = 0
    for name, x in columns.items():
        varies = name in ("dose", "arm[T.usual]")
        effect = (
            draw["effect"].sel(varying=name)[spec.panel.point] if varies else draw["beta"].sel(covariate=name)
        )
        expected += effect.to_numpy() * (x - x.mean()).to_numpy()
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            model_data(spec).offsets(draw["coefficients"].to_numpy()), expected, atol=1e-9
        )
    np.testing.assert_allclose(draw["effect"].mean("time"), draw["beta"].sel(covariate=draw["varying"]))


def test_a_covariates_unit_and_origin_change_its_effect_and_nothing_else():
    options = {"covariates": "age * arm", "varying": "dose"}
    first = lfpt.read(ROWS, **options)
    second = lfpt.read(ROWS.assign(age=12 * ROWS["age"] + 500, dose=ROWS["dose"] / 1000), **options)
    np.testing.assert_allclose(first.x, second.x, atol=1e-9)
    place = first.design.columns.names.index("dose")
    ours, theirs = (panel.design.columns.to_constant[place] for panel in (first, second))
    np.testing.assert_allclose(1000 * ours, theirs, rtol=1e-8, atol=1e-9)


def test_a_file_a_polars_frame_and_shuffled_rows_read_the_same(tmp_path):
    rows = ROWS.assign(smokes=ROWS["age"] > 45).rename(columns={"dose": "daily dose"})
    rows.to_csv(tmp_path / "trial.csv", index=False)
    options = {"covariates": ["daily dose", "smokes", "AGE"], "varying": "site"}
    expected = lfpt.read(rows, **options)
    assert "smokes is a factor ('False', 'True'); AGE is a number" in str(expected)
    for data in (
        tmp_path / "trial.csv",
        pl.read_csv(tmp_path / "trial.csv"),
        rows.sample(frac=1, random_state=0),
    ):
        np.testing.assert_allclose(lfpt.read(data, **options).x, expected.x, atol=1e-12)


def test_a_categoricals_first_used_level_is_the_reference():
    rows = ROWS.assign(arm=pd.Categorical(ROWS["arm"], ["gone", "usual", "new"]))
    assert lfpt.read(rows, covariates="arm").design.columns.names == ["arm[T.new]"]


def test_a_covariate_may_be_missing_where_the_response_is():
    rows = ROWS.assign(age=ROWS["age"].where(ROWS["response"].notna()))
    np.testing.assert_array_equal(lfpt.read(rows, covariates="age").x, lfpt.read(ROWS, covariates="age").x)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({}, "weight", "no column 'weight' for the covariate"),
        ({}, "age at entry", "backticks"),
        ({}, "response ~ age", "right side"),
        ({}, "1", "names no column"),
        ({}, "subject", "'subject' is the subject"),
        ({"age": ROWS["age"].mask(ROWS.index == 4)}, "age", "'age' has nothing in row 4.*cannot be missing"),
        ({"age": ROWS["age"].astype(str).mask(ROWS.index == 4, "n/a")}, "age", "'n/a' in row 4.*C\\(age\\)"),
        ({"age": ROWS["age"].astype(str) + ",500"}, "age", "fraction or thousands.*decimal="),
        ({"age": pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS["age"], "D")}, "age", "numbers"),
        ({"months": 12 * ROWS["age"] + 1}, "dose + age + months", "'months' is collinear with 'age', so"),
        ({"copy": ROWS["arm"]}, "arm + copy", r"'copy\[T.usual\]' is collinear with 'arm\[T.usual\]'"),
        ({"ward": "x"}, "age + ward", "'ward' is 'x' in every answered row"),
        ({}, "log(dose)", r"'log\(dose\)' is not a finite number where dose = -"),
        ({}, "log(arm)", "cannot be applied"),
        ({}, "bs(age, df=100000)", "too large"),
    ],
)
def test_a_bad_covariate_is_named(change, formula, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.read(ROWS.assign(**change), covariates=formula)


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('{}', 'w').close())",
        "I(age.to_csv('{}'))",
        "np.save('{}', age)",
        "C(age, levels=[np.savetxt('{}', age)])",
        "I([age.to_csv('{}') for _ in age])",
        "I((lambda: age.to_csv('{}'))())",
        "I(age + 9**9**9)",
    ],
)
def test_a_formula_runs_no_code_of_its_own_even_from_a_file(tmp_path, formula):
    formula = formula.format(tmp_path / "written")
    with pytest.raises(lfpt.DataError, match="cannot use"):
        lfpt.read(ROWS, covariates=formula)
    saved = tmp_path / "fit.nc"
    saved.write_bytes((Path(__file__).parents[1] / "saved" / "format-3.nc").read_bytes())
    with h5py.File(saved, "r+") as file:
        description = json.loads(file.attrs["lfpt_fit"])
        description["design"]["covariates"] = formula
        file.attrs["lfpt_fit"] = json.dumps(description)
    with pytest.raises(lfpt.DataError, match="cannot use"):
        lfpt.load(saved)
    assert list(tmp_path.iterdir()) == [saved]


def test_counts_are_exactly_that_many_rows():
    counts = ROWS.drop_duplicates(["subject", "time"]).assign(size=lambda rows: rows.index % 4)
    counts["response"] = (counts["response"] * 2).clip(upper=counts["size"])
    single = counts.dropna().loc[lambda rows: rows.index.repeat(rows["size"])]
    single["response"] = single.groupby(level=0).cumcount() < single["response"]
    options = {"covariates": "dose", "grid": sorted(set(counts["time"]))}
    ours, theirs = lfpt.read(counts, trials="size", **options), lfpt.read(single, **options)
    for name in "subject", "time", "level", "x":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12)
    assert "as successes out of 'size'" in str(ours)


@pytest.mark.parametrize(
    ("yes", "size", "message"),
    [
        (3, 2, "'response' has 3 in row 1.*more than"),
        (0.5, 2, "0.5 in row 1.*count"),
        (1, None, "'size' has nothing"),
        (1, 1e9, "from 1 to"),
    ],
)
def test_bad_counts_are_named(yes, size, message):
    rows = pd.DataFrame({"subject": [1, 2], "time": [0, 1], "response": [1, yes], "size": [4, size]})
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.read(rows, trials="size")
