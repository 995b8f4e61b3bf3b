"""Codes and slips among the times are pointed out, and schedules are not."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import lfpt

pytestmark = pytest.mark.versions
DAYS = list(range(15))
MAY = [f"2023-05-{day:02}" for day in range(1, 16)]


def schedule(times, strays=(), name="time"):
    """Twelve subjects at each time, and then a row for each stray time."""
    rows = [(subject, time) for subject in range(12) for time in times]
    rows += [(place % 12, time) for place, time in enumerate(strays)]
    return pd.DataFrame(rows, columns=["subject", name]).assign(response=lambda rows: rows.index % 2)


def far_notes(rows, **options):
    return [note for note in lfpt.read(rows, **options).notes if "far from" in note]


def way_out(message):
    return ast.literal_eval(re.search(r"missing=(\{.*\})", message)[1])


@pytest.mark.parametrize(
    ("times", "strays"),
    [
        (DAYS, [9999]),
        (DAYS, [-99, -99, 999]),
        (DAYS, [-9]),
        (DAYS, [-9999, 88, 9998]),
        (DAYS, [1400]),
        (DAYS, [2023, 2023, 5000]),
        (DAYS, [-500]),
        ([0, 2, 4, 8], [99] * 12),
        ([0, 2, 4, 8], [98] * 12 + [99] * 12),
        ([0, 4, 12, 24, 52], [99] * 12),
        ([0, 365, 730, 1095], [-99] * 5),
        ([0, 1], [999] * 12),
        ([1_700_000_000 + 3_600 * hour for hour in DAYS], [0] * 12),
        (["Week 0", "Week 2", "Week 4"], ["Week 99"] * 12),
        (MAY, ["1980-01-01"]),
        (MAY, ["1900-01-01"] * 12 + ["2099-12-31"] * 12),
        (MAY, ["2032-05-03", "2022-05-04"]),
        (["2010-06-01", "2012-06-01", "2014-06-01", "2016-06-01"], ["1999-09-09"] * 8),
        (pd.to_datetime(MAY), pd.to_datetime(["1970-01-01 00:00:07", "1970-01-01 00:12:40"])),
        (pd.to_timedelta(DAYS, "h"), pd.to_timedelta([900], "h")),
    ],
)
def test_a_stray_time_is_named_with_a_way_out_that_works(times, strays):
    rows = schedule(times, strays)
    (note,) = far_notes(rows)
    assert re.search(rf"in rows? {12 * len(times)}\b", note)
    mended, clean = lfpt.read(rows, missing=way_out(note)), lfpt.read(schedule(times))
    np.testing.assert_array_equal(mended.time, clean.time)


def test_a_stray_time_is_named_by_its_line_also_when_time_runs_from_each_start(read_text):
    notes = read_text(schedule(MAY, ["1980-01-01"]).to_csv(index=False), origin="subject").notes
    assert "'1980-01-01' in line 182, far from the other times (2023-05-01 to 2023-05-15)" in notes[0]


def test_any_late_number_of_a_cdisc_visit_may_be_a_code():
    assert "900" in far_notes(schedule([0, 2, 4, 8, 900], name="AVISITN"), time="AVISITN")[0]


@pytest.mark.parametrize(
    ("times", "others"),
    [
        ([*DAYS, 730], []),
        (DAYS, [730] * 5),
        (DAYS, range(725, 737)),
        ([0, 1, 2, 4, 8, 26, 52], []),
        ([0, 1, 2, 4, 8, 26, 52], [104, 260]),
        ([0, 1, 2, 4, 8, 24, 96], []),
        ([0, 7, 14, 28, 56, 98], []),
        ([-28, -7, 0, 1, 2], []),
        ([-365, 0, 1, 2], []),
        (range(-9, 100), []),
        (range(0, 991, 5), [999]),
        (range(0, 100, 33), []),
        ([*MAY, "2025-05-01"], []),
        (["1990-01-01", "2000-01-01", "2001-01-01", "2002-01-01"], []),
        (["2023-01-01", "2023-03-05", "2023-03-06", "2023-03-07"], []),
    ],
)
def test_a_schedule_is_quiet(times, others):
    assert far_notes(schedule(times, others)) == []


def test_skewed_follow_up_and_a_later_cohort_are_quiet():
    generator, rows = np.random.default_rng(0), schedule(DAYS)
    for _ in range(10):
        for times in generator.lognormal(3, 1, len(rows)), generator.exponential(100, len(rows)):
            assert far_notes(rows.assign(time=times.round())) == []
    assert far_notes(rows.assign(time=rows["time"] + 700 * (rows["subject"] < 2))) == []


@pytest.mark.parametrize("code", ["9999-12-31", "0000-00-00", "1582-10-14", "-99", "unknown"])
def test_a_code_that_is_no_date_is_refused_with_a_way_out(code):
    with pytest.raises(lfpt.DataError, match=f"{code}.* in row 180") as error:
        lfpt.read(rows := schedule(MAY, [code]))
    assert len(lfpt.read(rows, missing=way_out(str(error.value))).time) == 180
