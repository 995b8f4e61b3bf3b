import numpy as np
import pandas as pd
import pytest

import lfpt
from tests.helpers import posterior_of_prior
from tests.tables import HEADER, by_row, observations, timed

pytestmark = pytest.mark.versions
APRIL = [pd.Timestamp("2024-04-03"), pd.Timestamp("2024-04-25")]


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (["Week 10", "Week 2", "week 0"], {}, [10, 2, 0]),
        (["Week 10", "Baseline", "Week 2"], {}, [10, 0, 2]),
        (["V10", "V2"], {}, [10, 2]),
        (["Day -7", "Day 1"], {}, [-7, 1]),
        (["week-2", "week-10"], {}, [2, 10]),
        (["phq9_week2", "phq9_week10"], {}, [2, 10]),
        (["End", "start"], {"visits": {"Start": -1, "End": 13}}, [13, -1]),
        ([-3.5, 0, 0.25, 40], {}, [-3.5, 0, 0.25, 40]),
        ([1_711_843_200, 1_711_843_201], {}, [1_711_843_200, 1_711_843_201]),
        (["1,5", "1.234,5"], {}, [1.5, 1234.5]),
        (["1,234", "2"], {"decimal": "."}, [1234, 2]),
        (["1,234", "2"], {"decimal": ","}, [1.234, 2]),
        (["03/04/2024", "25/04/2024"], {}, APRIL),
        (["04/03/2024", "4/25/2024"], {}, APRIL),
        (["03.04.24", "25.04.24"], {}, APRIL),
        (["3 Apr 2024", "25th April 2024"], {}, APRIL),
        (["03APR2024", "25APR2024"], {}, APRIL),
        (["April 3, 2024", "April 25, 2024"], {}, APRIL),
        ([20240403, 20240425], {}, APRIL),
        (["03/04/2024"], {"date_order": "dmy"}, APRIL[:1]),
        (["04/03/2024"], {"date_order": "mdy"}, APRIL[:1]),
        (["4/25/2024 12:30 AM", "4/25/2024 1:05 PM"], {}, APRIL[1] + pd.to_timedelta(["30min", "785min"])),
        (["1 days 12:00:00", "P2DT6H", "76:00"], {}, pd.to_timedelta([36, 54, 76], "h")),
    ],
)
def test_times_as_people_write_them(times, options, expected):
    assert by_row(timed(times, **options)) == list(expected)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["03/04/2024", "04/04/2024"], {}, '2024-04-03 or 2024-03-04.*date_order="dmy" or date_order="mdy"'),
        (["25/04/2024", "04/25/2024"], {}, "all written as"),
        (["25/04/2024"], {"date_order": "mdy"}, "month, day, year"),
        (["Week 2", "Month 3", "Week 4"], {}, "'Month 3'.*visits="),
        (["Screening", "Week 2"], {}, "'Screening'.*visits="),
        (["a", "b"], {"visits": {"a": 0}}, "'b'.*among visits="),
        (["1,234", "2"], {}, "decimal="),
        (["2024-04-03 10:00", "2024-04-03 10:00Z"], {}, "time zone"),
        (["2024-10-27 02:30"], {"zone": "Europe/Paris"}, "just once"),
        (["2024-04-03"], {"zone": "Paris"}, "zone= must name"),
        ([1, 2], {"date_order": "dmy"}, "are for dates"),
    ],
)
def test_times_that_need_a_guess_are_refused(times, options, message):
    with pytest.raises(lfpt.DataError, match=message):
        timed(times, **options)


@pytest.mark.parametrize(
    "times", [["2024-03-30 12:00", "2024-03-31 12:00"], ["2024-03-30T12:00+01:00", "2024-03-31T12:00+0200"]]
)
def test_the_day_of_a_clock_change_has_23_hours(times):
    panel = timed(times, zone="Europe/Paris")
    assert panel.window == pytest.approx(23 / 24)
    assert list(panel.times.astype(str)) == ["2024-03-30 12:00:00+01:00", "2024-03-31 12:00:00+02:00"]


def test_time_can_run_from_each_subjects_first_row(read_text):
    panel = read_text(HEADER + "a,10.1,\na,12.4,1\nb,0.2,0\nb,2.5,1\n", origin="subject")
    assert observations(panel) == [("a", 2.3, 1), ("b", 0, 0), ("b", 2.3, 1)]


@pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
def test_a_loaded_fit_reads_later_rows_as_it_read_its_own(read_text, tmp_path):
    text = HEADER + "a,25/03/2024,0\na,28/03/2024,1\nb,01/04/2024,1\nb,02/04/2024,-99\nb,04/04/2024,0\n"
    fresh = lfpt.Fit(posterior_of_prior(read_text(text, origin="subject", missing=-99), 2, 20))
    fresh.save(tmp_path / "fit.nc")
    fit = lfpt.load(tmp_path / "fit.nc")
    dated = pd.DataFrame({"subject": ["b", "c"], "time": ["04/04/2024", "03/05/2024"]})
    history = pd.DataFrame({"subject": "c", "time": ["01/05/2024", "02/05/2024"], "response": [-99, 1]})
    elapsed, past = (
        dated.assign(time=pd.to_timedelta([3, 2], "D")),
        history[1:].assign(time=pd.Timedelta("1D")),
    )
    found, expected = fit.predict(dated, history=history), fresh.predict(elapsed, history=past)
    np.testing.assert_array_equal(found.select_dtypes(float), expected.select_dtypes(float))
    with pytest.raises(lfpt.DataError, match=r"'c'.*start is not known"):
        fit.predict(dated)
