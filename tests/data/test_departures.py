"""Who dropped out, on exact and on scattered schedules, and who is in an arm."""

import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt.data.departures import Departures, arms, departure_table

A, B = {"arm": "new"}, {"arm": "usual"}


def visits(planned, scatter=0.0, skipped=0.0, leaving=0.15, n=300):
    """Rows, and each subject's last answered visit."""
    generator, size = np.random.default_rng(0), len(planned)
    rows = pd.DataFrame({"subject": np.arange(n).repeat(size), "visit": np.tile(range(size), n)})
    rows["time"] = np.tile(planned, n) + generator.uniform(-scatter, scatter, len(rows))
    rows["response"] = generator.integers(3, size=len(rows))
    stays = rows["visit"] < generator.geometric(leaving, n)[rows["subject"]]
    rows = rows[stays & ((rows["visit"] == 0) | (generator.random(len(rows)) > skipped))]
    number = rows["subject"]
    rows = rows.assign(arm=np.where(number % 2, "new", "usual"), sex=number // 2 % 2, age=number // 4)
    return rows, rows.groupby("subject")["visit"].max().to_numpy()


@pytest.mark.parametrize("planned", [[0, 1, 2, 3, 4], [0, 1, 2, 4, 8, 26, 52], [0, 0.1, 0.2, 0.3, 5, 5.1]])
@pytest.mark.parametrize("leaving", [0.15, 0.5])
def test_on_an_exact_schedule_they_are_gone_after_their_last_response(planned, leaving):
    rows, last = visits(planned, skipped=0.2, leaving=leaving)
    found = Departures.of(lfpt.read(rows))
    assert np.array_equal(found.left, np.append(planned[:-1], np.inf)[last])
    assert found.end == planned[-1]


@pytest.mark.parametrize("grid", [None, 32, [0, 2, 4, 8, 12]])
def test_a_visit_that_is_a_little_early_is_no_dropout(grid):
    planned = np.array([0, 2, 4, 8, 12])
    rows, last = visits(planned, scatter=0.4, skipped=0.1)
    found = Departures.of(lfpt.read(rows, grid=grid))
    assert np.array_equal(found.left[:, None] < planned, last[:, None] < np.arange(5))
    assert found.end == pytest.approx(12, abs=0.25)


def test_the_absorbed_and_those_who_never_answered_are_no_dropouts():
    responses = [[0, 1, 0], [0, 2, 2], [1, None, None], [None] * 3, [0, None, 1], [1, 0, None], [1, 0, 2]]
    rows = pd.DataFrame({"subject": np.arange(7).repeat(3), "time": [0, 1, 2] * 7})
    rows = rows.assign(response=np.ravel(responses), arm=np.where(rows["subject"] < 4, "new", "usual"))
    panel = lfpt.read(rows, absorbing=2, covariates="arm")
    assert Departures.of(panel).left.tolist() == [np.inf, np.inf, 0, np.inf, np.inf, 1, np.inf]
    assert departure_table(panel, A, B).to_numpy().tolist() == [["a", 0, 1, 1, 1 / 3], ["b", 1, 0, 1, 1 / 3]]
    assert departure_table(lfpt.read(rows.fillna(0), levels=range(3), covariates="arm"), A, B).empty


@pytest.mark.parametrize(("level", "times"), [(3, [9]), (3, np.linspace(9, 12, 30)), (0, [12, 12])])
def test_late_deaths_and_a_few_extra_rows_make_no_further_visit(level, times):
    rows, last = visits([0, 2, 4, 8])
    extra = rows[rows["visit"] == 3].head(len(times)).assign(time=times, response=level)
    panel = lfpt.read(pd.concat([rows, extra]), levels=range(4), absorbing=3)
    found = Departures.of(panel)
    assert np.array_equal(np.isfinite(found.left), last < 3) and found.end == 8
    assert any("No survivor is followed past 8" in note for note in panel.notes) == (level == 3)


def test_a_last_visit_at_which_all_are_absorbed_is_one():
    rows, last = visits([0, 2, 4, 8])
    panel = lfpt.read(rows.assign(response=rows["response"].mask(rows["visit"] == 3, 3)), absorbing=3)
    found = Departures.of(panel)
    assert np.array_equal(np.isfinite(found.left), last < 3) and found.end == 8
    assert not any("No survivor" in note for note in panel.notes)


def test_a_discrete_covariate_that_is_set_alike_narrows_the_arms():
    panel = lfpt.read(visits([0, 1])[0], covariates="arm + sex + age")
    first, second = arms(panel, A | {"sex": 1, "age": 3.5}, B | {"sex": 1, "age": 3.5})
    assert np.array_equal(first, np.arange(3, 300, 4)) and np.array_equal(second, first - 1)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (A, A, "differ in one"),
        (A, {}, "the same covariates"),
        (A, None, "one value each"),
        ({"age": 3}, {"age": 4}, "'age' is a number with 75 values"),
        ({"sex": 0.5}, {"sex": 1}, "no subject has sex 0.5"),
        ({"visit": 0}, {"visit": 1}, "'visit' changes within subject"),
    ],
)
def test_settings_that_are_no_arms_are_refused(a, b, message):
    with pytest.raises(lfpt.DataError, match=message):
        arms(lfpt.read(visits([0, 1])[0], covariates="arm + sex + age + visit"), a, b)
