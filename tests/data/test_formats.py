"""One small study, saved in every way."""

import bz2
import gzip
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata
from typer.testing import CliRunner

import lfpt
from benchmarks.cases import DATA
from lfpt.cli import app
from tests.tables import HEADER, by_row, observations

pytestmark = pytest.mark.versions
LABELS = {1: "never", 2: "sometimes", 3: "often", 4: "always"}
DATES = pd.to_datetime(["2024-04-03", "2024-04-25", "2024-04-03", "2024-04-25"])
ROWS = pd.DataFrame({"subject": ["007", "007", "7", "7"], "time": DATES, "response": [3.0, 1, np.nan, 2]})
WIDE = pd.DataFrame({"id": ["a", "b"], "Week 10": [1, 0], "arm": ["x", "y"], "Week 2": [0, np.nan]})


def assert_is_the_study(panel, levels=(1, 2, 3), dates=DATES):
    assert (list(panel.subjects), panel.levels) == (["007", "7"], levels)
    assert (list(panel.subject), list(panel.level)) == ([0, 0, 1], [2, 0, 1])
    assert by_row(panel) == list(dates[[0, 1, 3]])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("subject;time;response\r\né;1,5;0\r\né;2;1\r\n", "utf-8-sig"),
        ("sep=;\rsubject;time;response\ré;1,5;0\ré;2;1\r;;\r", "cp1252"),
        ("subject\ttime\tresponse\né\t1.5\t0\né\t2\t1", "utf-16"),
        ("subject|time|response\né|1.5|0\nsubject|time|response\né|2|1", "utf-16-be"),
        ('"subject" "time" "response"\n"1" "é" 1.5 0\n"2" "é" 2 1\n', "utf-8"),
        ('Mood study\n\n Subject , TIME,Response,note\né, 1.5 ,0,"a,\nb"\n\né,2,1.0,\n', "utf-8"),
    ],
)
def test_usual_forms_of_a_text_file(read_text, text, encoding):
    assert observations(read_text(text, encoding)) == [("é", 1.5, 0), ("é", 2, 1)]


@pytest.mark.parametrize(("name", "encoding"), [("Иван", "cp1251"), ("参加者", "shift_jis")])
def test_another_code_page_is_asked_for(read_text, name, encoding):
    text = HEADER + f"{name},0,0\n{name},1,1\n"
    with pytest.raises(lfpt.DataError, match=r"Line 2.*encoding="):
        read_text(text, encoding)
    assert list(read_text(text, encoding, encoding=encoding).subjects) == [name]


WRITERS = {
    "csv.gz": lambda path: path.write_bytes(gzip.compress(ROWS.to_csv().encode())),
    "csv.bz2": lambda path: path.write_bytes(bz2.compress(ROWS.to_csv().encode())),
    "csv.xz": lambda path: path.write_bytes(lzma.compress(ROWS.to_csv().encode())),
    "feather": lambda path: ROWS.to_feather(path),
    "xlsx": lambda path: ROWS.to_excel(path, startrow=2, startcol=1, index=False),
    "parquet": lambda path: ROWS.to_parquet(path),
    "sav": lambda path: pyreadstat.write_sav(ROWS, str(path)),
    "dta": lambda path: ROWS.to_stata(path, convert_dates={"time": "td"}),
    "xpt": lambda path: pyreadstat.write_xport(ROWS, str(path)),
    "rds": lambda path: rdata.write_rds(
        path, ROWS.astype({"time": str}).astype({"subject": object, "time": object})
    ),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_same_study_and_a_damaged_file_says_so(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"study.{suffix}")
    assert_is_the_study(lfpt.read(path))
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(lfpt.DataError, match="cut short"):
        lfpt.read(path)


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [("xlsx", "python_calamine", "excel"), ("parquet", "pyarrow", "parquet"), ("sav", "pyreadstat", "stats")],
)
def test_an_absent_extra_is_named(tmp_path, monkeypatch, suffix, module, extra):
    WRITERS[suffix](path := tmp_path / f"study.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(lfpt.DataError, match=rf"lfpt\[{extra}\]"):
        lfpt.read(path)


def test_spss_and_stata_give_their_labels_and_missing_values(tmp_path):
    pyreadstat.write_sav(
        ROWS.fillna({"response": 5}),
        str(tmp_path / "study.sav"),
        variable_value_labels={"response": LABELS | {5: "was away"}},
        missing_ranges={"response": [{"lo": 5, "hi": 9}]},
    )
    pyreadstat.write_dta(
        ROWS.assign(response=[3, 1, "a", 2]),
        str(tmp_path / "study.dta"),
        variable_value_labels={"response": LABELS | {"a": "was away"}},
        missing_user_values={"response": ["a"]},
    )
    for suffix in "sav", "dta":
        assert_is_the_study(panel := lfpt.read(tmp_path / f"study.{suffix}"), tuple(LABELS.values()))
        assert "Left out 1 row with the missing code" in panel.notes[0]


def test_files_that_r_wrote():
    folder, labels = Path(__file__).parents[1] / "written_by_r", tuple(LABELS.values())
    assert_is_the_study(lfpt.read(folder / "factor.RData"), labels)
    assert_is_the_study(lfpt.read(folder / "coded.sas7bdat"))
    assert_is_the_study(lfpt.read(folder / "labelled.rds"), labels, DATES.tz_localize("Europe/Paris"))


@pytest.mark.shared
@pytest.mark.parametrize(
    ("names", "times", "counts"),
    [
        ("with-glm.RData with-function.RData with-table.RData", range(5), [30, 30]),
        ("grouped-data.rds zstd.rds inf-date.rds r-columns.rds", range(5), [30, 30]),
        ("duration.sav duration.xpt", pd.to_timedelta([0, 6, 12, 24, 30, 48, 72], "h"), [31, 39]),
        ("custom-date-format.dta", pd.date_range("2023-03-01", "2023-03-29", freq="7D"), [23, 27]),
        ("date32.parquet", pd.date_range("2023-03-01", "2023-03-29", freq="7D"), [29, 21]),
        ("ordered-arrow-dtype.parquet", range(5), [22, 13, 25]),
    ],
)
def test_typed_files_among_the_shared_inputs(names, times, counts):
    for name in names.split():
        panel = lfpt.read(DATA.parent / "inputs" / name)
        assert (list(panel.times), list(np.bincount(panel.level)), panel.notes) == (list(times), counts, ())


def test_labels_of_visits_outrank_their_codes(tmp_path):
    labels = {"time": {1: "Week 2", 2: "Week 10"}}
    pyreadstat.write_sav(
        ROWS.assign(time=[1, 2, 1, 2]), str(tmp_path / "a.sav"), variable_value_labels=labels
    )
    assert list(lfpt.read(tmp_path / "a.sav").times) == [2, 10]


def test_a_sheet_is_found_by_its_columns_or_asked_for(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        WIDE.to_excel(book, sheet_name="notes")
        ROWS.to_excel(book, sheet_name="first")
    assert_is_the_study(lfpt.read(path))
    with pd.ExcelWriter(path, mode="a") as book:
        ROWS.assign(subject="x").to_excel(book, sheet_name="second")
    with pytest.raises(lfpt.DataError, match=r"'first', 'second'.*sheet="):
        lfpt.read(path)
    assert_is_the_study(lfpt.read(path, sheet="first"))


@pytest.mark.parametrize("display", ["h:mm", "[h]:mm:ss"])
@pytest.mark.parametrize("epoch", [openpyxl.utils.datetime.WINDOWS_EPOCH, openpyxl.utils.datetime.MAC_EPOCH])
def test_a_workbooks_hours_run_past_24(tmp_path, display, epoch):
    book, days = openpyxl.Workbook(), [0, 0.25, 1, 1.25, 3, 70.5]
    book.epoch = epoch
    book.active.append(["subject", "time", "response"])
    for row, day in enumerate(days, start=2):
        book.active.append([1, day, row % 2])
        book.active.cell(row, 2).number_format = display
    book.save(tmp_path / "a.xlsx")
    assert by_row(lfpt.read(tmp_path / "a.xlsx")) == list(pd.to_timedelta(days, "D"))


def test_a_sheet_that_cannot_be_read_stops_no_other(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        ROWS.to_excel(book)
        book.book.create_sheet("odd").cell(1, 1, 1e20).number_format = "[h]:mm"
    assert_is_the_study(lfpt.read(path))
    with pytest.raises(lfpt.DataError, match=r"'odd'.* too large for its format"):
        lfpt.read(path, sheet="odd")


def test_a_zip_archive_is_not_called_a_damaged_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.writestr("study.csv", ROWS.to_csv())
    with pytest.raises(lfpt.DataError, match=r"zip archive of 'study\.csv'\. Unpack"):
        lfpt.read(tmp_path / "export.zip")


def test_an_order_of_categories_survives_parquet_and_polars(tmp_path):
    levels = tuple(LABELS.values())
    rows = ROWS.assign(response=pd.Categorical(ROWS["response"].map(LABELS), levels, ordered=True))
    rows.to_parquet(tmp_path / "study.parquet")
    frame = pl.from_pandas(rows).with_columns(pl.col("response").cast(str).cast(pl.Enum(levels)))
    for data in tmp_path / "study.parquet", frame:
        assert_is_the_study(lfpt.read(data), levels)


@pytest.mark.parametrize(
    "options",
    [
        {"wide": "week*"},
        {"wide": ["Week 2", "Week 10"]},
        {"wide": ["Week 2", "Week 10"], "visits": [2, 10]},
        {"wide": "week*", "visits": {"week 2": 2, "week 10": 10}},
    ],
)
def test_a_wide_table(options):
    before, panel = WIDE.copy(), lfpt.read(WIDE, subject="id", covariates="arm", **options)
    assert observations(panel) == [("a", 2, 0), ("a", 10, 1), ("b", 10, 0)]
    assert list(panel.design.table["arm"]) == ["x", "x", "y"]
    pd.testing.assert_frame_equal(WIDE, before)


def test_an_array_of_subjects_by_times():
    array = np.array([[0, np.nan, 1], [1, 1, np.nan]])
    assert observations(lfpt.read(array)) == [(0, 0, 0), (0, 2, 1), (1, 0, 1), (1, 1, 1)]
    assert list(lfpt.read(array, visits=[-1, 0, 6]).times) == [-1, 0, 6]
    with pytest.raises(lfpt.DataError, match="2 times for 3 columns"):
        lfpt.read(array, visits=[0, 1])


def test_the_command_line_has_the_options_of_read(tmp_path):
    (tmp_path / "a.csv").write_text("id;пред;после\nа;-99;1\nб;0;N/A\n", "cp1251")  # noqa: RUF001
    flags = "--subject id --wide пред,после --visits пред=03/04/2024,после=05/04/2024 --date-order dmy"
    flags += " --zone Asia/Tokyo --encoding cp1251 --decimal , --missing -99,N/A"
    result = CliRunner().invoke(app, ["describe", str(tmp_path / "a.csv"), *flags.split()])
    for phrase in "0 (1) < 1 (1)", "2024-04-03 00:00:00+09:00 to 2024-04-05", "code -99", "code 'N/A'":
        assert phrase in result.output
