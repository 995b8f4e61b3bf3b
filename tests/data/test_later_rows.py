import warnings

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lfpt
from lfpt.api import fitting
from lfpt.cli import app
from lfpt.data.rows import read_history, rows_to_predict
from lfpt.runtime.identity import identity_of
from tests.helpers import posterior_of_prior

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::lfpt.ConvergenceWarning")
ROWS = pd.DataFrame(
    [
        (
            site,
            f"0{k}",
            item,
            time,
            "Y" if (k + time // 2) % 3 else "",
            20 * k + len(site) if time == 0 else None,
        )
        for site in ("north", "east")
        for k in (1, 2, 3)
        for item in ("itch", "sleep")
        for time in (0, 2, 4)
    ],
    columns=["site", "id", "item", "time", "response", "age"],
)
OPTIONS = {"subject": ["site", "id"], "where": {"item": "itch"}, "blank": {"response": "N"}, "missing": -99}
PANEL = lfpt.read(ROWS, covariates="age", carry="age", **OPTIONS)


def later(data, panel=PANEL, history=None):
    return rows_to_predict(panel, data, None if history is None else read_history(panel, history))


def test_the_fits_own_table_is_read_alike_and_what_is_left_out_is_counted():
    with pytest.warns(UserWarning, match="Left out 18 rows of the history.*'item' is 'itch'"):
        past = read_history(PANEL, ROWS)
    with pytest.warns(UserWarning, match="Left out 18 rows of the rows to predict"):
        rows, index = later(ROWS.set_axis(ROWS.index + 100))
    order = PANEL.row.argsort()
    assert list(index) == list(PANEL.row[order] + 100)
    assert list(past.level) == list(PANEL.level[order])
    for found in rows, past.rows:
        assert list(found.subject) == list(PANEL.subject[order])
        np.testing.assert_allclose(found.x, PANEL.x[order])


def test_rows_without_the_filters_column_all_count_and_rows_that_all_fail_are_refused():
    assert len(later(ROWS.drop(columns="item"))[1]) == 36
    with pytest.raises(lfpt.DataError, match="only rows where 'item' is 'itch'"):
        later(ROWS.assign(item="sleep"))


def test_a_value_is_carried_from_the_rows_or_else_the_history_or_else_the_fit():
    rows = pd.DataFrame({"site": ["east", "east", "west"], "id": ["01", "02", "01"], "time": 6})
    history = rows.tail(1).assign(time=0, age=50, response="Y")
    for given, ages in (rows, [24, 44, 50]), (rows.assign(age=[-99, 70, None]), [24, 70, 50]):
        np.testing.assert_allclose(later(given, history=history)[0].x, later(rows.assign(age=ages))[0].x)
    with pytest.raises(lfpt.DataError, match="'age' has nothing in row 2"):
        later(rows)


@pytest.mark.parametrize(("kept", "end", "new"), [([0, 2], 99, 4), (["Week 0", "Week 2"], "Last", "Week 4")])
def test_a_filter_on_the_time_bars_no_forecast(kept, end, new):
    rows = pd.DataFrame({"subject": 1, "time": [*kept, end, new], "response": [0, 1, 1, 0]})
    for options in {"where": {"time": kept}}, {"missing": {"time": end}}:
        with pytest.warns(UserWarning, match="Left out 1 row"):
            found, index = later(rows, lfpt.read(rows.head(3), **options))
        assert (list(found.time), list(index)) == ([0, 2, 4], [0, 1, 3])


def ids_found(fitted, given):
    rows = pd.DataFrame({"subject": fitted, "time": 0, "response": 1})
    return list(later(pd.DataFrame({"subject": given, "time": 0}), lfpt.read(rows, levels=[0, 1]))[0].subject)


def test_a_number_is_the_one_id_that_it_was_made_from():
    assert ids_found(["01", "02", "10"], [2, 10, 1, 3]) == [1, 2, 0, -1]
    assert ids_found(["001", "1.10"], [1.1, 1.0, np.nan]) == [1, 0, -1]
    assert ids_found(["007", "7"], [7]) == [1]
    assert list(later(pd.DataFrame({"site": ["east"], "id": [2], "time": 0}))[0].subject) == [1]


@pytest.mark.parametrize(
    ("fitted", "given"), [(["01"], "1"), ([1], "01"), (["01", "001"], 1), (["S01"], "s1"), (["7"], "7.0")]
)
def test_any_other_id_that_is_like_a_known_one_is_new_with_a_warning(fitted, given):
    with pytest.warns(UserWarning, match=f"The id '{given}' .* is unknown.*like .*'{fitted[0]}'"):
        assert ids_found(fitted, [given]) == [-1]


def test_a_factors_level_is_found_without_its_zeros():
    rows = ROWS.assign(subject=ROWS.index, response=ROWS.index % 2)
    panel = lfpt.read(rows.assign(id=rows["id"].astype("category")), covariates="id")
    np.testing.assert_allclose(later(rows.astype({"id": int}), panel)[0].x, panel.x)


def test_a_changed_option_is_another_run_even_on_the_same_rows():
    def identity(**options):
        return identity_of(fitting.prepare(ROWS, model="paper", **OPTIONS | options))

    first, second = identity(), identity(where={"item": "sleep"})
    assert [name for name in first if first[name] != second[name]] == ["reading"]
    assert identity(where={"ITEM": ["itch"]}) == first


def test_a_saved_fit_remembers_the_options_and_the_command_prints_each_part_of_an_id(tmp_path):
    fresh = lfpt.Fit(posterior_of_prior(lfpt.read(ROWS, **OPTIONS), 2, 10))
    fresh.save(tmp_path / "fit.nc")
    assert lfpt.load(tmp_path / "fit.nc").panel.edits == fresh.panel.edits
    rows = ROWS[ROWS["item"] == "itch"]
    ROWS.to_csv(tmp_path / "rows.csv")
    with pytest.warns(UserWarning, match="Left out 18 rows"):
        pd.testing.assert_frame_equal(fresh.predict(ROWS), fresh.predict(rows))
    warnings.simplefilter("default")
    result = CliRunner().invoke(
        app, ["predict", *(str(tmp_path / x) for x in ("fit.nc", "rows.csv")), "-o", tmp_path / "p.csv"]
    )
    assert result.stderr.count("Left out 18 rows") == 1
    found = pd.read_csv(tmp_path / "p.csv")
    assert list(found) == ["site", "id", "time", "N", "Y"]
    np.testing.assert_allclose(found["Y"], fresh.predict(rows.astype({"id": int}))["Y"], atol=1e-6)
