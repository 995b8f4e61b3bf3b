import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt.data.departures import arms
from tests.data.diaries import assert_columns, columns, diary, lag, mean, with_gaps
from tests.tables import refusal

FULL = diary(n_subjects=8)
ROWS = with_gaps(FULL, "stress", "place", "alone", "age", "sex")
ROWS = ROWS.assign(age=ROWS["age"].mask(ROWS["subject"] == 3), sex=ROWS["sex"].mask(ROWS["subject"] == 4))
ANSWERED = ROWS["response"].notna()


def terms(rows):
    """Columns by their names, as pandas makes them."""
    stress, alone = rows["stress"], rows["alone"]
    within, is_male = stress - mean(rows, stress), rows["sex"] == "m"
    return {
        "within(stress)": within,
        "between(stress)": mean(rows, stress),
        "I(within(stress)**2)": within**2,
        "lag(stress)": lag(rows, stress),
        "lag(within(alone))": lag(rows, alone - mean(rows, alone)),
        "alone": alone,
        "age": rows["age"],
        "place[T.work]": rows["place"] == "work",
        "lag(place)[T.out]": lag(rows, (rows["place"] == "out").where(rows["place"].notna())),
        "sex[T.m]": is_male,
        "within(stress):sex[T.m]": within * is_male,
        "age:alone": rows["age"] * alone,
    }


FORMULA = " + ".join(name.replace("[T.m]", "").partition("[")[0] for name in terms(ROWS))
PANEL = lfpt.read(ROWS, covariates=FORMULA, varying="sex", missing_covariates="impute")
UNKNOWNS = PANEL.design.unknowns


def drawn(panel, seed):
    """Values for the cells, and the rows that have them. The schedule has the order of the rows."""
    unknowns, generator, rows = panel.design.unknowns, np.random.default_rng(seed), ROWS.copy()
    imputed = np.empty(len(unknowns.start))
    for each in unknowns.covariates:
        cells = np.unique(each.cell[each.cell >= 0])
        imputed[cells] = generator.choice(
            each.values[panel.design.place][each.cell[panel.design.place] < 0], len(cells)
        )
        values = pd.Series(np.where(each.cell < 0, each.values, imputed[each.cell]))
        rows[each.name] = values.map(dict(enumerate(each.levels))) if each.levels else values
    return imputed, rows


def test_the_default_refuses_and_names_both_options():
    message = refusal(ROWS, covariates="within(stress)")
    assert 'missing_covariates="drop"' in message
    assert 'missing_covariates="impute"' in message
    assert "must be one of" in refusal(ROWS, missing_covariates="omit")


@pytest.mark.parametrize("missing", ["refuse", "drop", "impute"])
@pytest.mark.parametrize("formula", ["stress", "lag(stress)"])
def test_a_covariate_that_is_always_missing_is_refused(missing, formula):
    rows = ROWS.assign(stress=np.nan)
    assert "'stress' is always missing" in refusal(rows, covariates=formula, missing_covariates=missing)


def test_dropping_is_reading_the_complete_rows():
    panel = lfpt.read(ROWS, covariates="stress + place", missing_covariates="drop")
    complete = ROWS.dropna(subset=["stress", "place"])
    np.testing.assert_array_equal(panel.x, lfpt.read(complete, covariates="stress + place").x)
    assert f"Left out {ANSWERED.sum() - len(panel.x)} answered rows for a missing covariate" in str(panel)


def test_a_dropped_row_is_still_a_lag_and_part_of_a_mean():
    panel = lfpt.read(ROWS, covariates="place + between(stress) + lag(response)", missing_covariates="drop")
    assert len(panel.x) == (ANSWERED & ROWS["place"].notna()).sum()
    expected = {"between(stress)": mean(ROWS, ROWS["stress"]), "lag(response)": lag(ROWS, ROWS["response"])}
    assert_columns(columns(panel), expected)


def test_an_absorbed_row_is_not_dropped_while_its_subject_stays():
    rows = pd.DataFrame({"subject": [*"aaabbb"], "time": [0, 1, 2] * 2, "response": [0, 1, 2, 1, 0, 0]})
    panel = lfpt.read(
        rows.assign(x=[1, None, None, 2, 3, 4]), covariates="x", absorbing=2, missing_covariates="drop"
    )
    assert (list(panel.row), list(panel.design.table["x"])) == ([0, 2, 3, 4, 5], [1, 1, 2, 3, 4])


def test_imputing_loses_no_row_and_gives_a_baseline_covariate_one_cell_for_each_subject_with_none():
    assert len(PANEL.x) == ANSWERED.sum()
    found = {
        x.name: (x.levels, x.is_baseline, len({*x.cell} - {-1}), x.depth, x.has_mean)
        for x in UNKNOWNS.covariates
    }
    lacking = ROWS[ANSWERED].isna().sum()
    assert found == {
        "stress": (None, False, lacking["stress"], 1, True),
        "alone": ((2, 5), False, lacking["alone"], 1, True),
        "place": (("home", "out", "work"), False, lacking["place"], 1, False),
        "age": (None, True, 1, 0, False),
        "sex": (("f", "m"), True, 1, 0, False),
    }
    assert {"age[3]", "sex[4]"} < set(UNKNOWNS.labels)
    assert len(set(UNKNOWNS.labels)) == len(UNKNOWNS.start)


def test_nothing_is_imputed_where_nothing_is_missing():
    panel = lfpt.read(FULL, covariates="stress", missing_covariates="impute")
    assert panel.design.unknowns is None
    np.testing.assert_array_equal(panel.x, lfpt.read(FULL, covariates="stress").x)


def test_resolved_rows_are_those_of_the_completed_data():
    imputed, rows = drawn(PANEL, 0)
    x = UNKNOWNS.recipe.resolved(PANEL.x, imputed, np)
    found, absent = columns(PANEL, x), lag(rows, rows["stress"]).isna()
    assert_columns(found, terms(rows))
    assert np.ptp((found["no lag(stress):usual"] - mean(rows, rows["stress"]))[found.index][absent]) < 1e-9
    np.testing.assert_allclose(np.corrcoef(x[:, PANEL.design.width - 1], found["sex[T.m]"]), 1)
    # A row that was resolved can be resolved again.
    np.testing.assert_allclose(UNKNOWNS.recipe.resolved(x, UNKNOWNS.start, np), PANEL.x, atol=1e-9)


def test_other_functions_and_codes_are_tabulated():
    panel = lfpt.read(ROWS, covariates="log(stress) * C(alone) + I(age > 40)", missing_covariates="impute")
    imputed, rows = drawn(panel, 1)
    logarithm, is_five = np.log(rows["stress"]), rows["alone"] == 5
    expected = {"log(stress)": logarithm, "log(stress):C(alone)[T.5]": logarithm * is_five}
    x = panel.design.unknowns.recipe.resolved(panel.x, imputed, np)
    assert_columns(columns(panel, x), expected | {"I(age > 40)": rows["age"] > 40}, atol=1e-3)


def test_means_can_be_taken_from_other_values():
    (own, rows), (other, other_rows) = drawn(PANEL, 0), drawn(PANEL, 1)
    means = mean(rows, other_rows["stress"])
    found = columns(PANEL, UNKNOWNS.recipe.resolved(PANEL.x, own, np, means_of=other))
    assert_columns(found, {"within(stress)": rows["stress"] - means, "between(stress)": means})


def test_the_recipe_broadcasts_passes_further_columns_on_and_is_the_same_under_jit():
    recipe, imputed = UNKNOWNS.recipe, np.stack([drawn(PANEL, seed)[0] for seed in range(2)])
    x = np.column_stack([PANEL.x, PANEL.time])
    expected = np.stack([recipe.resolved(x, each, np) for each in imputed])
    np.testing.assert_array_equal(expected[0, :, -1], PANEL.time)
    np.testing.assert_allclose(recipe.resolved(x, imputed, np), expected, atol=1e-12)
    np.testing.assert_allclose(recipe.resolved(x[None, None], imputed, np)[0], expected, atol=1e-12)
    np.testing.assert_array_equal(recipe.place(x), PANEL.design.place)
    with jax.enable_x64(True):
        found = jax.jit(lambda recipe, *given: recipe.resolved(*given, jnp))(recipe, x, imputed)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_what_is_set_or_averaged_is_certain():
    design, recipe = PANEL.design, UNKNOWNS.recipe
    setting = {"stress": 99, "alone": 2, "place": "out", "age": 30, "sex": "f"}
    x = design.matrix(design.with_setting(design.table, "at=", setting), PANEL.time)
    x = np.vstack([x, design.averaged(PANEL.x)])
    assert not recipe.is_uncertain(x).any()
    np.testing.assert_array_equal(recipe.resolved(x, drawn(PANEL, 0)[0], np), x)


def test_the_complete_covariates_are_the_predictors():
    rows = FULL.assign(stress=ROWS["stress"])
    unknowns = lfpt.read(rows, covariates="stress + place + age", missing_covariates="impute").design.unknowns
    expected = (
        pd.get_dummies(rows[["place"]], drop_first=True).assign(age=rows["age"])[ANSWERED].astype(float)
    )
    np.testing.assert_allclose(
        unknowns.predictors[ANSWERED], (expected - expected.mean()) / expected.std(ddof=0)
    )
    assert not unknowns.predictors[~ANSWERED].any()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(stress + age)", "is not a product"),
        ("np.maximum(stress, alone)", "is not a product"),
        ("within(log(stress))", "in a column of its own"),
        ("C(alone) + between(alone)", "both a factor"),
        ("weekday(sent)", "cannot be imputed"),
    ],
)
def test_what_cannot_be_imputed_is_refused_by_name(formula, message):
    rows = ROWS.assign(sent=ROWS["time"].where(ROWS["stress"].notna()))
    assert message in refusal(rows, covariates=formula, missing_covariates="impute")


def test_an_imputed_covariate_makes_no_arms():
    with pytest.raises(lfpt.DataError, match="'sex' is imputed"):
        arms(PANEL, {"sex": "m"}, {"sex": "f"})
