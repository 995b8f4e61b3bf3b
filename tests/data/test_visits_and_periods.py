"""Visits that have no time, columns out of order, periods, partial dates and zones."""

import ast
import re

import pandas as pd
import pytest

import lfpt
from tests.tables import HEADER, by_row, timed

pytestmark = pytest.mark.versions
WEEKS = ["Week 2", "Week 4", "Week 8"]


def option_in(message, name):
    return {name: ast.literal_eval(re.search(rf"{name}=(\{{.*?\]\}}|\[.*?\])", str(message))[1])}


def stamps(*texts):
    return [pd.Timestamp(text) for text in texts]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["POST-BASELINE LAST"], "derived"),
        (["Postbaseline"], "derived"),
        (["Minimum post-baseline", "Worst Post Baseline"], "derived"),
        (["Change from baseline"], "derived"),
        (["Baseline LOCF"], "derived"),
        (["Week 8 (LOCF)"], "derived"),
        (["Pre-baseline", "Prior to baseline"], ""),
        (["Baseline unscheduled"], "outside the schedule"),
        ([f"Unscheduled {number}" for number in range(1, 6)], "outside the schedule"),
        (["End of Treatment"], "may differ"),
        (["Early termination", "EOS"], "may differ"),
        (["Screening"], ""),
        (["Pre-dose"], ""),
        (["Follow-up", "30-day follow-up"], ""),
    ],
)
def test_a_visit_with_no_time_is_refused_with_a_filter_that_works(names, cause):
    with pytest.raises(lfpt.DataError, match=f"'{re.escape(names[0])}' in row 3.*{cause}.*visits=") as error:
        timed(WEEKS + names)
    assert by_row(timed(WEEKS + names, **option_in(error.value, "where"))) == [2, 4, 8]


def test_a_visit_that_is_not_listed_can_be_left_out_too():
    visits = {"first": 0, "second": 5}
    with pytest.raises(lfpt.DataError, match="among visits=") as error:
        timed([*visits, "extra"], visits=visits)
    assert by_row(timed([*visits, "extra"], visits=visits, **option_in(error.value, "where"))) == [0, 5]


@pytest.mark.parametrize(
    "names",
    [
        ["Baseline (pre-dose)", "Week 2"],
        ["Screening/Baseline", "Week 2"],
        ["Pre-treatment baseline", "Week 2 pre-dose"],
        ["baseline_visit", "day_2_visit"],
        ["pain_baseline", "pain_week_2"],
        ["Baseline", "2 months post baseline"],
    ],
)
def test_the_baseline_has_many_names(names):
    assert by_row(timed(names)) == [0, 2]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["Cycle 1 Day 1", "Cycle 1 Day 8", "Cycle 2 Day 1"], "length of a cycle.*visits="),
        (["C1D1", "C1D8", "C2D1"], "length of a cycle"),
        (["1 week before", "4 weeks before"], 'backwards.*"4 weeks before": -4'),
        (["Post-baseline", "2 months post baseline"], "'Post-baseline'"),
    ],
)
def test_a_number_that_is_not_the_time_is_refused(names, message):
    with pytest.raises(lfpt.DataError, match=message):
        timed(names)


def test_visits_before_a_dose_count_forwards():
    assert by_row(timed(["Week 2 pre-dose", "Week 4 pre-dose"])) == [2, 4]


def test_a_wide_tables_extra_column_is_left_out_by_wide():
    table = pd.DataFrame([[0, 1, 1]], columns=["pain_1", "pain_2", "pain_last"])
    with pytest.raises(lfpt.DataError, match="'pain_last'") as error:
        lfpt.read(table, wide="pain_*")
    assert list(lfpt.read(table, **option_in(error.value, "wide")).times) == [1, 2]


@pytest.mark.parametrize(
    "in_order",
    [
        ["pain_1", "pain_2", "pain_10"],
        ["1", "2", "10"],
        ["y_baseline", "y_week2", "y_month3"],
        ["y_pre", "y_post", "y_followup"],
        ["c1d1", "c1d15", "c10d1"],
        ["15/02/2024", "01/03/2024", "20/03/2024"],
    ],
)
def test_columns_out_of_the_order_of_their_times_are_shown_in_pairs(in_order):
    def notes(names, visits):
        panel = lfpt.read(pd.DataFrame([[0, 1, 1]], columns=names), wide="*", visits=visits)
        return [note for note in panel.notes if "not in the order" in note]

    names, times = sorted(in_order), [1, 2, 10]
    assert f"{names[1]!r} is 2, {names[2]!r} is 10" in notes(names, times)[0]
    right = {name: times[in_order.index(name)] for name in names}
    assert notes(in_order, times) == notes(names, right) == notes(names, list(right.values())) == []


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        ([202211, 202212, 202301], {}, stamps("2022-11-01", "2022-12-01", "2023-01-01")),
        ([202212.0, 202301.0], {}, stamps("2022-12-01", "2023-01-01")),
        (["2022M12", "2023M01"], {}, stamps("2022-12-01", "2023-01-01")),
        ([202052, 202053, 202101], {}, stamps("2020-12-21", "2020-12-28", "2021-01-04")),
        (["2022-W52", "2023-W01"], {}, stamps("2022-12-26", "2023-01-02")),
        (["2022Q4", "2023 Q1", "Q2 2023"], {}, stamps("2022-10-01", "2023-01-01", "2023-04-01")),
        ([2022365, 2023001], {}, stamps("2022-12-31", "2023-01-01")),
        ([202303012330, 202303020015], {}, stamps("2023-03-01 23:30", "2023-03-02 00:15")),
        (["20230301T233000"], {}, stamps("2023-03-01 23:30")),
        ([221231, 230101], {"date_order": "ymd"}, stamps("2022-12-31", "2023-01-01")),
        ([31122022, 1012023], {"date_order": "dmy"}, stamps("2022-12-31", "2023-01-01")),
        ([2022.1, 2022.12, 2023.01], {"date_order": "ymd"}, stamps("2022-10", "2022-12", "2023-01")),
        (["2006-07", "2007-08", "2010-11"], {}, [2006, 2007, 2010]),
        (["2011/12", "2012/13"], {}, [2011, 2012]),
        (["1999-2000", "2000\u20132001"], {}, [1999, 2000]),
        (["FY 1999-00", "FY 2000-01"], {}, [1999, 2000]),
        (["2006-07", "2007-08"], {"date_order": "ymd"}, stamps("2006-07-01", "2007-08-01")),
        (["2006-07", "2006-08"], {}, stamps("2006-07-01", "2006-08-01")),
    ],
)
def test_periods_are_read_as_such_also_in_later_rows(times, options, expected):
    panel = timed(times, **options)
    assert by_row(panel) == expected
    assert list(panel.clock.labels(panel.clock.numbers(times[-1], "times="))) == expected[-1:]


@pytest.mark.parametrize(
    ("times", "note"),
    [
        ([202212, 202301], "'202212' as year and month"),
        (["2006-07", "2007-08"], 'year that starts in 2006.*year and a month, give date_order="ymd"'),
        ([20223, 20224, 20231], "a year and a term.*visits="),
        ([202203, 202204, 202301], "a year and a term"),
        ([221230, 221231, 230101], 'year, month and day .give date_order="ymd"'),
        ([12302022, 12312022, 1012023], 'date_order="mdy"'),
        ([2022.11, 2022.12, 2023.01], "year and month"),
    ],
)
def test_a_reading_that_is_not_certain_is_pointed_out(times, note):
    found = timed(times).notes[0]
    assert re.search(note, found)


@pytest.mark.parametrize(
    "times",
    [[202301, 202302, 202312], [10800, 21600, 32400], [45012, 45019, 45026], [2019.5, 2020.25, 2021]],
)
def test_numbers_that_are_evenly_spaced_stay_numbers(times):
    panel = timed(times)
    assert (by_row(panel), panel.notes) == (times, timed([0]).notes)


@pytest.mark.parametrize(
    ("full", "partial"),
    [
        ("2023-03-{}", "2023-04"),
        ("2023-03-{}", "2023"),
        ("2023-03-{}", "2023-04-UN"),
        ("2023-03-{}", "2023---15"),
        ("2023-03-{}T09:30", "2023-04"),
        ("{}MAR2023", "UNAPR2023"),
        ("{} Mar 2023", "Apr 2023"),
        ("{}/03/2023", "04/2023"),
        ("{}/03/2023", "00/04/2023"),
        ("202303{}", "20230499"),
    ],
)
def test_a_date_with_no_day_is_refused_by_its_lines(read_text, full, partial):
    times = [partial, *map(full.format, (20, 21, 22)), partial]
    text = HEADER + "".join(f"a,{time},{place % 2}\n" for place, time in enumerate(times))
    with pytest.raises(lfpt.DataError, match="in lines 2 and 6, with no day") as error:
        read_text(text)
    assert list(read_text(text, **option_in(error.value, "missing")).times.day) == [20, 21, 22]


@pytest.mark.parametrize(
    ("times", "options", "in_utc"),
    [
        (["2023-10-28 20:00:00 CEST", "2023-10-29 20:00:00 CET"], {}, ["10-28 18:00", "10-29 19:00"]),
        (
            ["2023-10-29 02:30 CEST", "2023-10-29 02:30 CET"],
            {"zone": "Europe/Paris"},
            ["10-29 00:30", "10-29 01:30"],
        ),
        (["2023-01-10 20:00:00 CET", "2023-01-21 CET"], {}, ["01-10 19:00", "01-20 23:00"]),
        (["21.01.2023 20:00 Uhr MEZ"], {}, ["01-21 19:00"]),
        (["3/11/2023 9:00 AM CST", "3/13/2023 9:00 AM CDT"], {}, ["03-11 15:00", "03-13 14:00"]),
        (["2023-01-21 09:00 CST"], {"zone": "Asia/Shanghai"}, ["01-21 01:00"]),
        (["2023-01-21 09:00 IST"], {"zone": "Asia/Kolkata"}, ["01-21 03:30"]),
        (["2023-07-21 09:00 BST", "2023-07-21 09:00 ET"], {}, ["07-21 08:00", "07-21 13:00"]),
        (["Fri Oct 27 20:00:00 CEST 2023"], {}, ["10-27 18:00"]),
        (["Fri Oct 27 2023 20:00:00 GMT+0200 (Central European Summer Time)"], {}, ["10-27 18:00"]),
        (["2023-10-27T20:00+02:00[Europe/Paris]", "2023-10-27 20:00 +0200 CEST"], {}, ["10-27 18:00"] * 2),
        (["2023-10-27 20:00 America/New_York", "2023-10-27 20:00 GMT-4"], {}, ["10-28 00:00"] * 2),
    ],
)
def test_a_stamp_may_name_its_zone(times, options, in_utc):
    assert by_row(timed(times, **options)) == stamps(*(f"2023-{time}Z" for time in in_utc))


@pytest.mark.parametrize("zone", ["CST", "IST", "XYZ", "Europe/Nowhere"])
def test_a_zone_that_is_not_certain_is_refused(zone):
    with pytest.raises(lfpt.DataError, match=f"{zone}.*zone="):
        timed([f"2023-01-10 20:00 {zone}", f"2023-01-21 20:00 {zone}"])
