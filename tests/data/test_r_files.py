"""R's classes of columns, and its other objects. tests/written_by_r/write.R wrote the files."""

import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

import lfpt
from tests.tables import by_row, observations

pytestmark = pytest.mark.versions
FOLDER = Path(__file__).parents[1] / "written_by_r"
VISITS = [(1, 0, 0), (1, 1, 1), (2, 0, 1), (2, 1, 1), (3, 0, 0), (3, 1, 0)]
EVENINGS = pd.to_datetime(["2023-10-28 21:00", "2023-10-29 21:00"])


def rows_of(panel):
    """nlme makes a factor of the ids, so they are text."""
    return [(int(subject), time, level) for subject, time, level in observations(panel)]


@pytest.fixture(params=["columns.rds", "columns-ascii.rds"])
def columns(request):
    return FOLDER / request.param


@pytest.mark.parametrize(
    "name", ["columns.rds", "columns-ascii.rds", "workspace.RData", "table.rds", "native.rds"]
)
def test_objects_and_columns_that_are_not_used_make_no_difference(name):
    panel = lfpt.read(FOLDER / name)
    assert (rows_of(panel), panel.notes) == (VISITS, ())


@pytest.mark.parametrize(("name", "pack"), [(".RData", gzip.compress), ("a.dat", bz2.compress), ("a", bytes)])
def test_a_workspace_is_known_by_its_bytes(tmp_path, name, pack):
    (tmp_path / name).write_bytes(pack(lzma.decompress((FOLDER / "workspace.RData").read_bytes())))
    assert rows_of(lfpt.read(tmp_path / name)) == VISITS


def test_a_frame_in_a_list_is_found_by_its_columns_or_asked_for():
    path = FOLDER / "workspace.RData"
    panel = lfpt.read(path, subject="id", time="day", response="y")
    assert (observations(panel), panel.notes) == (
        [(1, 1, 0), (1, 2, 1)],
        ("Read the data frame 'results$later'.",),
    )
    assert observations(lfpt.read(path, sheet="results$copy")) == VISITS


def test_a_file_saved_as_ascii_gives_the_same_text_and_times():
    options = {"subject": "accented", "time": "broken_down"}
    binary, text = (lfpt.read(FOLDER / name, **options) for name in ("columns.rds", "columns-ascii.rds"))
    assert observations(text) == observations(binary)


def test_a_file_with_no_frame_says_what_it_holds(tmp_path):
    rdata.write_rda(tmp_path / "a.rda", {"scores": np.eye(2)})
    with pytest.raises(lfpt.DataError, match=r"no data frame.*'scores'.*as\.data\.frame"):
        lfpt.read(tmp_path / "a.rda")


def test_a_file_cut_anywhere_says_so(tmp_path):
    for name in "native.rds", "columns.rds":
        raw = (FOLDER / name).read_bytes()
        for size in range(1, len(raw), 37):
            (tmp_path / name).write_bytes(raw[:size])
            with pytest.raises(lfpt.DataError, match="cut short"):
                lfpt.read(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("broken_down", EVENINGS.tz_localize("Europe/Paris")),
        ("wall_clock", EVENINGS.tz_localize("America/Chicago")),
        ("repeated_hour", pd.to_datetime(["2023-10-29 00:30Z", "2023-10-29 01:30Z"])),
        *[(name, EVENINGS.normalize()) for name in ("idate", "chron", "nested.day")],
        *[(name, pd.to_timedelta([0, 30], "h")) for name in ("difftime", "hms", "duration", "period")],
        ("itime", pd.to_timedelta([21, 22], "h")),
    ],
)
def test_classes_of_times(name, times):
    panel = lfpt.read(FOLDER / "columns.rds", time=name)
    assert (by_row(panel), panel.notes) == (list(times) * 3, ())


@pytest.mark.parametrize(("name", "cause"), [("local", "names no time zone"), ("odd_zone", "'UTC+5'")])
def test_instants_with_no_known_zone_are_told_of_until_one_is_given(name, cause):
    path = FOLDER / "columns.rds"
    (note,) = lfpt.read(path, time=name).notes
    assert cause in note and "zone=" in note
    panel = lfpt.read(path, time=name, zone="America/Chicago")
    assert (list(panel.times.tz_localize(None)), panel.notes) == (list(EVENINGS), ())


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("long_id", [2**53 + 1, 2**53 + 2, 2**53 + 3]),
        ("printed", ["0.3", "123456", "1e+05"]),
        ("counted", ["100000", "200000", "300000"]),
        ("sorted", ["1.5", "2.5", "3.5"]),
        ("accented", ["Zoë", "a b?\\", "Åsa"]),
    ],
)
def test_ids_are_as_r_shows_them(name, ids):
    assert list(lfpt.read(FOLDER / "columns.rds", subject=name).subjects) == ids


@pytest.mark.parametrize("name", ["long_response", "flag", "singles"])
def test_each_type_has_its_own_mark_for_no_response(columns, name):
    assert observations(lfpt.read(columns, response=name)) == VISITS[:2] + VISITS[3:]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("scaled", np.repeat([-1, 0, 1], 2) * 1.25**0.5),
        ("scores.high", [6, 1, 3, 2, 9, 4]),
        ("unnamed.2", [2, 7, 1, 8, 2, 8]),
        ("nested.age", [40, 40, 50, 50, 60, 60]),
    ],
)
def test_columns_of_a_matrix_or_a_nested_frame(columns, name, values):
    table = lfpt.read(columns, covariates=[name]).design.table
    np.testing.assert_allclose(table.iloc[:, 0], values)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("scores", r"'scores' has columns within it: 'scores.low', 'scores.high'"),
        *[(name, f"'{name}' does not hold one") for name in ("lists", "cube", "bytes", "complex", "months")],
        ("endless", "'endless' has 'infinite' in row 4"),
    ],
)
def test_a_column_that_cannot_be_used_is_refused_by_its_cause(name, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.read(FOLDER / "columns.rds", time=name)
