import numpy as np
import pytest

import lfpt
from lfpt.data.items import read_items
from lfpt.data.rows import read_later
from tests.data.diaries import assert_columns, columns, diary, earlier, lag, with_gaps

BASE = diary(3, days=6)
WORRY, TIRED = BASE["response"], with_gaps(BASE, "alone")["alone"].map({2: 0, 5: 1})
ROWS = BASE.drop(columns="response").assign(
    worry=WORRY + 1, tired=TIRED.map({0: "fresh", 1: "worn"}).fillna("?")
)
OPTIONS = {"levels": {"tired": ["fresh", "worn"]}, "missing": "?"}
ITEMS = ["worry", "tired"]
PANELS = read_items(ROWS, ITEMS, covariates="lag(worry) + lag(tired)", **OPTIONS)


def test_items_differ_in_levels_and_rows_and_share_subjects_and_times(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    worry, tired = read_items(tmp_path / "rows.csv", ITEMS, grid=9, **OPTIONS).values()
    assert (worry.levels, tired.levels) == ((1, 2, 3), ("fresh", "worn"))
    assert (list(worry.row), list(tired.row)) == (list(WORRY.dropna().index), list(TIRED.dropna().index))
    assert worry.subjects.equals(tired.subjects)
    times = np.append(worry.time, tired.time)
    for panel in worry, tired:
        np.testing.assert_array_equal(panel.grid, np.linspace(times.min(), times.max(), 9))


@pytest.mark.parametrize("item", ITEMS)
def test_an_items_lag_is_its_position_and_its_usual_value_is_of_the_past(item):
    expected = {
        "lag(worry)": lag(BASE, WORRY),
        "lag(tired)": lag(BASE, TIRED),
        "no lag(worry):usual": lag(BASE, WORRY).isna() * earlier(BASE, WORRY, 3),
        "no lag(tired):usual": lag(BASE, TIRED).isna() * earlier(BASE, TIRED, 2),
    }
    assert_columns(columns(PANELS[item]), expected)
    assert PANELS[item].design.derivation.feedback == [f"lag({item})"]


def test_the_word_response_is_each_items_own_and_replaces_its_name():
    worry, tired = read_items(ROWS, ITEMS, covariates="lag(response) + lag(worry)", **OPTIONS).values()
    assert worry.design.columns.fitted.terms.names == ["lag(response)[T.2]", "lag(response)[T.3]"]
    assert_columns(columns(tired), {"lag(response)": lag(BASE, TIRED), "lag(worry)": lag(BASE, WORRY)})


def test_later_rows_lag_on_whichever_items_they_hold():
    panel = PANELS["worry"]
    new = ROWS.assign(subject=ROWS["subject"] + 100)
    rows, _, _ = read_later(panel, new, None, knows_response=True)
    np.testing.assert_allclose(rows.x[panel.row], panel.x, atol=1e-9)
    rows, _, _ = read_later(panel, new.drop(columns="tired"), None, knows_response=True)
    assert np.ptp(columns(panel, rows.x)["lag(tired)"]) < 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "tired"}, "cannot be a covariate of its own row"),
        ({"covariates": "within(tired)"}, "only a plain lag"),
        ({"responses": "worry"}, "two columns or more"),
        ({"responses": ["worry", "WORRY"], "levels": None}, "a column twice"),
        ({"responses": ["worry", "calm"], "levels": None}, "'calm'"),
        ({"levels": {"calm": [0, 1]}}, "levels= names 'calm'"),
        ({"absorbing": 3}, "absorbing= does not go"),
        ({"colour": 3}, "no option 'colour'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        read_items(ROWS, **{"responses": ITEMS} | OPTIONS | options)
