import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import lfpt
from lfpt.data.grid import coarse_to_fine
from tests.helpers import study
from tests.tables import HEADER, observations, responses

pytestmark = pytest.mark.versions


def test_ragged_empty_and_repeated_rows_are_all_accounted_for(read_text):
    panel = read_text(HEADER + "b,2,1\na,0,0\na,0,1\na,1,\nc,0,NA\n,,\nb,,\n")
    assert observations(panel) == [("a", 0, 0), ("a", 0, 1), ("b", 2, 1)]
    assert list(panel.subjects) == ["a", "b", "c"]
    assert list(panel.times) == [0, 1, 2]
    for phrase in "3 rows with no response", "1 subject never answered ('c')", "Kept 1 row", "0 (1) < 1 (2)":
        assert phrase in str(panel)


def test_file_pandas_and_polars_agree_in_any_row_order_and_the_frame_is_not_changed(read_text):
    rows = study(3)
    before, text = rows.copy(), rows.sample(frac=1, random_state=0).to_csv(index=False)
    expected = observations(lfpt.read(rows))
    assert len(expected) == rows["response"].count()
    frames = (
        pl.read_csv(io.StringIO(text)),
        pl.read_csv(io.StringIO(text)).lazy(),
        rows.set_index(["subject", "time"]),
    )
    for panel in read_text(text), *map(lfpt.read, frames):
        assert observations(panel) == expected
    pd.testing.assert_frame_equal(rows, before)


def test_ids_that_look_alike_are_pointed_out(read_text):
    panel = read_text(HEADER + "ann,0,0\nAnn.,1,1\nbob,0,1\nzo\u00eb,0,1\nzoe\u0308,1,1\n")
    assert len(panel.subjects) == 5
    assert panel.notes[0].endswith("different subjects: 'Ann.', 'ann', 'zoe\u0308', 'zo\u00eb'.")


def test_ids_stay_apart(read_text):
    assert read_text(HEADER + "7,0,0\n7.0,1,1\n").notes[0].endswith("different subjects: '7', '7.0'.")
    assert list(read_text(HEADER + "007,0,0\n7,0,1\nNA,0,1\n").subjects) == ["007", "7", "NA"]
    assert list(read_text(HEADER + "10,0,0\n9,0,1\n").subjects) == [9, 10]


@pytest.mark.parametrize(
    "times",
    [
        pd.to_datetime(["2024-03-30", "2024-04-01 12:00"], format="ISO8601"),
        pd.to_datetime(["2024-03-30 00:00", "2024-04-01 13:00"]).tz_localize("Europe/Paris"),
        pd.to_timedelta(["1D", "84h"]),
    ],
)
def test_dates_and_durations_are_measured_in_days_and_come_back(times):
    panel = lfpt.read(pd.DataFrame({"subject": 1, "time": times, "response": [0, 1]}))
    assert panel.window == pytest.approx(2.5)
    assert list(panel.times) == list(times)


def test_grid_is_the_pooled_times_until_there_are_too_many():
    assert responses([0, 1] * 64).largest_shift == 0
    panel = responses([0, 1] * 500)
    np.testing.assert_allclose(panel.times, np.linspace(0, 999, 128))
    np.testing.assert_array_equal(panel.point, np.abs(panel.time[:, None] - panel.grid).argmin(axis=1))
    assert f"moved by at most {panel.largest_shift:.3g} to a grid of 128 points" in str(panel)
    assert len(responses([0, 1] * 500, grid=10).times) == 10
    assert list(responses([0, 1] * 3, grid=[4, 0]).point) == [0, 0, 0, 1, 1, 1]


def test_coarse_to_fine_order_is_maximin_in_any_unit():
    assert list(coarse_to_fine(np.arange(9.0))) == [4, 0, 8, 2, 6, 1, 3, 5, 7]
    assert list(coarse_to_fine(np.arange(72.0))) == list(coarse_to_fine(5 + np.arange(72.0) / 24))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no rows"),
        ("id,time,response\n1,0,1\n", {}, "no column 'subject'.*'id', 'time', 'response'"),
        ("subject,time,time,response\n1,0,1,1\n", {}, "2 columns are named 'time'"),
        (HEADER + "1,0,1\n", {"time": "subject"}, "different columns"),
        (HEADER + "1,0,1\n1,1\n", {}, "Line 3"),
        (HEADER + "1,0,1\n1,1,5,0\n", {}, "Line 3"),
        (HEADER + '1,0,1\n"1,1,0\n', {}, "Line 3.*quotes"),
        (HEADER + "1,0,1\n1,,0\n", {}, "'time'.*line 3.*needs a time"),
        (HEADER + "1,0,1\n,1,0\n", {}, "'subject'.*line 3.*needs a subject"),
        (HEADER + "1,0,1\n1,inf,0\n", {}, "'inf' in line 3"),
        (HEADER + "1,03/04/2024,1\n1,04/04/2024,0\n", {}, "date_order="),
        (HEADER + "1,2024-02-28,1\n1,2024-02-30,0\n", {}, "line 3.*exists"),
        (HEADER + "1,0,\n", {}, "every cell is empty"),
        (HEADER + "1,0,0\n1,1,0\n", {}, r"Every response.*levels=\[0, 1\]"),
        (HEADER + "1,0,good\n1,1,bad\n", {}, "order is not known"),
        (HEADER + "1,0,0\n1,1,1\n1,2,?\n", {}, r"'\?' in line 4"),
        (HEADER + "1,0,0\n1,1,1\n1,2,-99\n", {}, "'-99' in line 4.*far from"),
        (HEADER + "".join(f"1,{i},{i}\n" for i in range(30)), {}, "30 different values"),
        (HEADER + "1,0,0\n1,1,2\n", {"levels": [0, 1]}, "'2' in line 3.*not among"),
        (HEADER + "1,0,0\n", {"levels": [0, 0.0]}, "all different"),
        (HEADER + "1,0,0\n", {"levels": "01"}, "must be a list"),
        (HEADER + "1,0,0\n1,1,1\n", {"grid": 1}, "2 or more"),
        (HEADER + "1,0,0\n1,1,1\n", {"grid": ["2024-01-01"]}, "must hold numbers"),
    ],
)
def test_bad_input_names_its_cause(read_text, text, options, message):
    with pytest.raises(lfpt.DataError, match=message):
        read_text(text, **options)


def test_what_is_no_table_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Cannot read"):
        lfpt.read(tmp_path / "absent.csv")
    with pytest.raises(lfpt.DataError, match="got list"):
        lfpt.read([1, 2])
