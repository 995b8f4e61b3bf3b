"""The times and the text of SPSS, SAS and Stata files."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import lfpt
from tests.tables import by_row

pytestmark = pytest.mark.versions
WRITERS = {"sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta}
STAMPS = pd.to_datetime(["1959-12-31 23:00:00.0", "2023-03-01 09:30:15.5", "2023-03-08 21:00:00.0"])
DAYS, SPANS = STAMPS.normalize(), pd.to_timedelta([-2, 6, 72.5], "h")
SECOND = pd.Timedelta(seconds=1)
FROM_1960 = (STAMPS - pd.Timestamp("1960")) / SECOND
FROM_1582 = FROM_1960 + 137_775 * 86_400


@pytest.fixture
def written(tmp_path):
    def write(suffix, columns, **options):
        frame = pd.DataFrame({"subject": 1.0, "time": [0.0, 1, 2], "response": [0.0, 1, 1]} | columns)
        WRITERS[suffix](frame, str(path := tmp_path / f"study.{suffix}"), **options)
        return path

    return write


@pytest.mark.parametrize(
    ("suffix", "formats", "numbers", "times"),
    [
        ("sav", "TIME8 TIME11.2 DTIME11 MTIME8", SPANS / SECOND, SPANS),
        ("sav", "DATE11 ADATE10 EDATE10 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", FROM_1582, DAYS),
        ("sav", "DATETIME20 DATETIME23.2 YMDHMS19", FROM_1582, STAMPS),
        ("sav", "WKDAY9 MONTH9 F8.2", [1.0, 2, 3], [1, 2, 3]),
        ("xpt", "TIME8. TIME12.3 HHMM5. HOUR5. MMSS8. TOD8. E8601TM8.", SPANS / SECOND, SPANS),
        (
            "xpt",
            "DATE7. date11. DDMMYYP10. YYMMDDN8. MONYY7. WORDDATX20. E8601DA10. IS8601DA10. NLDATE20. YYQ6.",
            FROM_1960 // 86_400,
            DAYS,
        ),
        ("xpt", "DATETIME22.3 E8601DT19. DTDATE9. NLDATM30. MDYAMPM20. TOD8.", FROM_1960, STAMPS),
        ("xpt", "E8601DZ25.", FROM_1960, STAMPS.tz_localize("UTC")),
        ("xpt", "BEST12. WEEK3. DAYS3. TIMEPT3.", [1.0, 2, 3], [1, 2, 3]),
        ("dta", "%td %tdDD/NN/CCYY %-tdMon_dd,_CCYY %d %dD_m_Y", FROM_1960 // 86_400, DAYS),
        ("dta", "%tc %tcCCYY-NN-DD_HH:MM %tcHH:MM", FROM_1960 * 1000, STAMPS),
        ("dta", "%tC %tCDDmonCCYY_HH:MM", (FROM_1960 + np.array([0, 27, 27])) * 1000, STAMPS),
        ("dta", "%tcHH:MM %tcHH:MM:SS.sss %tchh:MM_am", SPANS / SECOND * 1000, SPANS),
        ("dta", "%tw %twCCYY!www", [-1.0, 3276, 3277], ["1959-12-24", "2023-01-01", "2023-01-08"]),
        ("dta", "%tm %tmMon_CCYY", [-1.0, 756, 758], ["1959-12-01", "2023-01-01", "2023-03-01"]),
        ("dta", "%tq", [-1.0, 252, 253], ["1959-10-01", "2023-01-01", "2023-04-01"]),
        ("dta", "%th", [-1.0, 126, 127], ["1959-07-01", "2023-01-01", "2023-07-01"]),
        ("dta", "%ty %tg %tbterm %9.0g", [2021.0, 2022, 2023], [2021, 2022, 2023]),
    ],
)
def test_a_display_format_says_what_a_number_counts(written, suffix, formats, numbers, times):
    times = pd.to_datetime(times) if isinstance(times[0], str) else times
    for display in formats.split():
        path = written(suffix, {"time": np.array(numbers)}, variable_format={"time": display})
        assert by_row(lfpt.read(path)) == list(times), display


@pytest.mark.parametrize(("suffix", "display"), [("sav", "DATE11"), ("xpt", "DATE9."), ("dta", "%tm")])
def test_a_number_that_is_no_date_matters_only_where_it_is_used(written, suffix, display):
    path = written(suffix, {"end": [756.0, 757.0, 1e18]}, variable_format={"end": display})
    assert lfpt.read(path).notes == ()
    with pytest.raises(lfpt.DataError, match=r"'end' has .* in row 3"):
        lfpt.read(path, time="end")


def test_a_missing_code_is_no_date(written):
    columns = {"time": [*FROM_1582[1:], 99.0]}
    path = written("sav", columns, variable_format={"time": "DATE11"}, missing_ranges={"time": [99]})
    with pytest.raises(lfpt.DataError, match="'time' has nothing in row 3"):
        lfpt.read(path)
    columns = {"time": [23070, 23077, "a"], "response": [0, 1, np.nan]}
    path = written("dta", columns, variable_format={"time": "%tdNN/DD"}, missing_user_values={"time": ["a"]})
    assert by_row(lfpt.read(path)) == list(DAYS[1:])


@pytest.mark.parametrize("suffix", WRITERS)
def test_text_that_is_not_of_the_declared_encoding(written, suffix):
    path = written(suffix, {"subject": "Zoë", "site": "Li#ge"}, column_labels={"time": "Time ## dose"})
    path.write_bytes(path.read_bytes().replace(b"Li#ge", b"Li\xe8ge").replace(b" ## ", b" \x92\x92 "))
    panel = lfpt.read(path)
    assert (list(panel.subjects), panel.notes) == (["Zoë"], ())
    panel = lfpt.read(path, subject="site")
    assert list(panel.subjects) == ["Liège"] and "'Liège' is misspelt, give encoding=" in panel.notes[0]
    panel = lfpt.read(path, subject="site", encoding="iso8859_2")
    assert (list(panel.subjects), panel.notes) == (["Ličge"], ())


def test_transport_files_that_are_whole_and_cannot_be_read_say_why(written):
    raw = (path := written("xpt", {})).read_bytes()
    path.write_bytes(raw + raw[240:])
    with pytest.raises(lfpt.DataError, match="holds 2 data sets"):
        lfpt.read(path)
    path.write_bytes(b"**COMPRESSED** " * 6 + bytes(80))
    with pytest.raises(lfpt.DataError, match=r"PROC CPORT.*XPORT"):
        lfpt.read(path)
