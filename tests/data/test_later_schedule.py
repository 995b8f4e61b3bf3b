import warnings

import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt.data.rows import covariate_tables, read_later
from tests.data.diaries import HOUR, START, assert_columns, columns, diary, earlier, lag, mean, with_gaps

ROWS = diary(3, days=5)
FORMULA = "within(stress) + between(stress) + lag(stress) + lag(response) + hour(time)"
IS_LATE = ROWS["time"] > "2024-04-02 10:00"
EARLY = ROWS[~IS_LATE]
PANEL = lfpt.read(EARLY, covariates=FORMULA)
BOUND = 1.5 * EARLY.groupby("subject")["time"].diff().median()


def found(panel, rows, index):
    return columns(panel, rows.x).set_axis(index)


@pytest.mark.parametrize("options", [{}, {"missing_covariates": "impute"}, {"origin": "subject"}])
def test_fitted_rows_get_their_fitted_columns(options):
    rows = with_gaps(ROWS, "stress") if "missing_covariates" in options else ROWS
    panel = lfpt.read(rows, covariates=FORMULA, **options)
    asked = rows.dropna(subset=["stress", "response"], how="all").drop(columns="response")[::-1]
    later, index, past = read_later(panel, asked, rows)
    own = later.take(index.get_indexer(panel.row))
    # Only the place in the schedule is not kept.
    for x in own.x, past.rows.x:
        width = [panel.design.width] * bool(panel.design.unknowns)
        np.testing.assert_allclose(np.delete(x, width, axis=1), np.delete(panel.x, width, axis=1), atol=1e-9)
    assert (own.lagged.before < 0).all()


def test_a_fitted_subject_keeps_their_mean_and_lags_on_fitted_and_given_rows():
    rows, index, _ = read_later(PANEL, ROWS[IS_LATE], None)
    means, known = (
        ROWS["subject"].map(EARLY.groupby("subject")["stress"].mean()),
        ROWS["response"].mask(IS_LATE),
    )
    expected = {"within(stress)": ROWS["stress"] - means, "lag(stress)": lag(ROWS, ROWS["stress"], BOUND)}
    assert_columns(found(PANEL, rows, index), expected)
    position = pd.Series(np.arange(len(index)), index).reindex(ROWS.index)
    np.testing.assert_equal(rows.lagged.level, lag(ROWS, known, BOUND)[index].fillna(-1).to_numpy())
    np.testing.assert_equal(rows.lagged.before, lag(ROWS, position, BOUND)[index].fillna(-1).to_numpy())
    usual = PANEL.design.feedback.earlier(rows.lagged.total, rows.lagged.count)
    np.testing.assert_allclose(usual, earlier(ROWS, known, 3)[index])
    assert min((rows.lagged.level >= 0).sum(), (rows.lagged.before >= 0).sum()) > 0
    first, before = np.argmax(rows.subject == 2), rows.lagged.before[rows.subject == 2]
    assert list(rows.take(rows.subject == 2).lagged.before) == list(np.maximum(before - first, -1))


def test_a_new_subject_has_the_mean_of_their_history_and_their_given_rows():
    new = ROWS.assign(subject=ROWS["subject"] + 100)
    rows, index, past = read_later(PANEL, new[IS_LATE], new[~IS_LATE])
    previous = lag(ROWS, ROWS["response"].mask(IS_LATE), BOUND)
    expected = {
        "between(stress)": mean(ROWS, ROWS["stress"]),
        "lag(stress)": lag(ROWS, ROWS["stress"], BOUND),
        "lag(response)[T.1]": (previous == 1).where(previous.notna()),
    }
    assert_columns(found(PANEL, rows, index), expected)
    assert_columns(found(PANEL, past.rows, EARLY.dropna().index), expected)


def test_the_response_is_read_from_the_rows_only_on_request():
    rows, index, _ = read_later(PANEL, ROWS[IS_LATE], None, knows_response=True)
    np.testing.assert_equal(
        rows.lagged.level, lag(ROWS, ROWS["response"], BOUND)[index].fillna(-1).to_numpy()
    )
    assert (rows.lagged.before < 0).all()


def test_rows_with_no_id_are_each_a_subject():
    rows = pd.DataFrame(
        {"subject": None, "time": EARLY["time"].iloc[0] + HOUR * np.arange(2), "stress": [1, 5]}
    )
    later, index, _ = read_later(PANEL, rows, None)
    assert_columns(found(PANEL, later, index), {"between(stress)": [1, 5], "lag(stress)": [np.nan] * 2})


def test_an_empty_baseline_covariate_is_the_subjects_own():
    rows = with_gaps(ROWS, "stress").assign(age=ROWS["age"].mask(ROWS["subject"] == 1))
    panel = lfpt.read(rows[~IS_LATE], covariates="stress + age", missing_covariates="impute")
    later, index, _ = read_later(panel, ROWS[IS_LATE].assign(age=None), None)
    unknowns = panel.design.unknowns
    x = unknowns.recipe.resolved(later.x, np.full(len(unknowns.start), 77.0), np)
    assert_columns(found(panel, later._replace(x=x), index), {"age": rows["age"].fillna(77)})
    assert later.cells is None


def test_an_empty_covariate_is_refused_if_the_fit_has_no_model_of_it():
    panel = lfpt.read(with_gaps(EARLY, "stress"), covariates="stress + alone", missing_covariates="impute")
    with pytest.raises(lfpt.DataError, match=r"has nothing in row.*has no model of it"):
        read_later(panel, with_gaps(ROWS[IS_LATE], "alone"), None)


@pytest.mark.parametrize("shift", [0, 100], ids=["fitted subjects", "new subjects"])
def test_later_cells_give_the_columns_of_the_rows_that_hold_their_values(shift):
    names, formula = ["stress", "place", "alone"], "lag(stress) + stress + between(alone) + place + alone"
    panel = lfpt.read(with_gaps(EARLY, *names), covariates=formula, missing_covariates="impute")
    whole = ROWS[IS_LATE].assign(subject=ROWS["subject"] + shift)
    (full, _, _), (gappy, _, _) = (read_later(panel, x, None) for x in (whole, with_gaps(whole, *names)))
    unknowns, cells = panel.design.unknowns, gappy.cells
    values = np.append(unknowns.start, cells.start)
    codes = whole.assign(place=whole["place"].astype("category").cat.codes, alone=whole["alone"] > 2)
    for each in cells.covariates:
        cell = each.cell[cells.schedule.rank > 0]
        values[cell[cell >= 0]] = codes[each.name][cell >= 0]
    found, width = cells.extended(unknowns.recipe).resolved(gappy.x, values), panel.design.width
    assert np.abs(gappy.x - full.x)[:, :width].max() > 0.5
    np.testing.assert_allclose(found[:, :width], full.x[:, :width], atol=1e-9)


def test_rows_that_differ_at_one_time_give_no_lag_and_say_so():
    asked = pd.DataFrame({"subject": "new", "time": START + HOUR * np.array([8, 8, 11]), "stress": [1, 2, 3]})
    with pytest.warns(UserWarning, match=r"have no lag\(stress\), since"):
        rows, index, _ = read_later(PANEL, asked, None)
    assert found(PANEL, rows, index)["no lag(stress)"].tolist() == pytest.approx([1, 1, 1])
    with warnings.catch_warnings(action="error"):
        rows, index, _ = read_later(PANEL, asked.assign(stress=[1, 1, 3]), None)
    assert found(PANEL, rows, index)["lag(stress)"][2] == pytest.approx(1)


def test_a_history_drops_what_the_fit_would():
    rows = with_gaps(ROWS, "stress")
    panel = lfpt.read(rows, covariates="stress + lag(response)", missing_covariates="drop")
    with pytest.warns(UserWarning, match="of the history for a missing covariate"):
        past = read_later(panel, ROWS[:1], rows.assign(subject=rows["subject"] + 100))[2]
    np.testing.assert_allclose(past.rows.x, panel.x, atol=1e-9)


def test_a_history_may_have_only_unanswered_rows_with_junk():
    history = ROWS[IS_LATE][:3].astype(object).assign(response=None, stress=[7.0, "-", 1.0])
    history.iloc[2, 1] = "never"
    rows, index, past = read_later(PANEL, ROWS[IS_LATE][1:2], history)
    assert not len(past.level)
    np.testing.assert_allclose(found(PANEL, rows, index)["lag(stress)"], 7)


def test_a_weekday_that_was_not_fitted_is_refused():
    panel = lfpt.read(EARLY, covariates="weekday(time) + lag(place)")
    with pytest.raises(lfpt.DataError, match="'Wednesday', which the fit never saw"):
        read_later(panel, ROWS[:1].assign(time=pd.Timestamp("2024-04-03")), None)
    table = covariate_tables(panel, ROWS[:3], None)(np.array([2]))
    assert list(table["weekday(time)"]) == ["Friday"]


def test_a_lag_of_the_response_needs_no_other_column():
    panel = lfpt.read(EARLY, covariates="lag(response)")
    rows, _, _ = read_later(panel, EARLY[["subject", "time"]], None)
    np.testing.assert_allclose(rows.x[panel.row], panel.x, atol=1e-9)
