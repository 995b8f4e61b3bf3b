"""Arrow's types, in files, tables and frames."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import lfpt
from tests.tables import by_row, observations

pytestmark = pytest.mark.versions
LEVELS = ("low", "medium", "high", "extreme")
DAYS = pd.date_range("2023-03-01", periods=3, freq="7D")
SPANS = pd.to_timedelta([0, 6, 23.5], "h")
PLAIN = [(1, 0, 0), (1, 1, 1), (1, 2, 1)]


def table_with(**columns):
    return pa.table({"subject": [1, 1, 1], "time": [0, 1, 2], "response": [0, 1, 1]} | columns)


def ordered(places, levels=LEVELS):
    return pa.DictionaryArray.from_arrays(pa.array(places, pa.int8()), list(levels), ordered=True)


@pytest.fixture(params=["table", "frame", "parquet", "parquet of a frame", "feather"])
def held(request, tmp_path):
    """The same columns, in each thing that can hold them."""

    def hold(**columns):
        table, path = table_with(**columns), tmp_path / "study"
        frame = pd.DataFrame({x: pd.arrays.ArrowExtensionArray(table[x]) for x in table.column_names})
        if request.param in ("table", "frame"):
            return table if request.param == "table" else frame
        if request.param == "parquet of a frame":
            frame.to_parquet(path)
        else:
            (parquet.write_table if request.param == "parquet" else feather.write_feather)(table, path)
        return path

    return hold


@pytest.mark.parametrize(
    ("column", "times"),
    [
        (pa.array(DAYS.date, pa.date32()), DAYS),
        (pa.array(DAYS.date, pa.date64()), DAYS),
        (pa.array(DAYS, pa.timestamp("s")), DAYS),
        (pa.array(DAYS.tz_localize("Asia/Tokyo")), DAYS.tz_localize("Asia/Tokyo")),
        (pa.array(DAYS.date).dictionary_encode(), DAYS),
        (pa.array(SPANS * 3, pa.duration("ms")), SPANS * 3),
        (pa.array((DAYS + SPANS).time, pa.time32("ms")), SPANS),
        (pa.array((DAYS + SPANS).time, pa.time64("ns")), SPANS),
        (pa.array(map(Decimal, ["0.50", "1.00", "2.25"])), [0.5, 1, 2.25]),
        (pa.array([0, 5, 200], pa.uint8()), [0, 5, 200]),
        (pa.array(["0", "1", "2"], pa.large_string()), [0, 1, 2]),
    ],
    ids=lambda x: str(getattr(x, "type", "")),
)
def test_types_of_times(held, column, times):
    panel = lfpt.read(held(time=column))
    assert (by_row(panel), panel.notes) == (list(times), ())


def test_ids_and_responses_keep_their_values(held):
    data = held(subject=[2**53 + 1, 2**53 + 1, None], response=[False, True, None])
    assert observations(lfpt.read(data)) == [(2**53 + 1, 0, False), (2**53 + 1, 1, True)]
    assert observations(lfpt.read(held(subject=[Decimal("1.00")] * 3))) == PLAIN


def test_an_ordered_dictionary_gives_the_levels(held):
    panel = lfpt.read(held(response=ordered([2, None, 0])))
    assert (panel.levels, list(panel.level)) == (LEVELS, [2, 0])


def test_columns_that_are_not_used_make_no_difference(held):
    odd = {
        "lists": [[1], [], None],
        "records": [{"a": 1}, {"a": 2}, None],
        "nothing": pa.nulls(3),
        "bytes": [b"\xff", b"", None],
        "far": pa.array([0, 2**31 - 1, -(2**31)], pa.date32()),
        "last": pa.array([datetime.datetime(9999, 12, 31)] * 3),
        "fine": pa.array([1, 2, 3], pa.time64("ns")),
    }
    panel = lfpt.read(held(**odd))
    assert (observations(panel), panel.notes) == (PLAIN, ())


def test_types_that_only_memory_holds():
    spans = pa.array([(0, 0, 0), (0, 1, 0), (0, 2, 0)], pa.month_day_nano_interval())
    runs = pa.RunEndEncodedArray.from_arrays([3], ["a"])
    panel = lfpt.read(table_with(subject=runs, time=spans, response=np.float16([0, 1, 1])))
    assert (observations(panel), panel.clock.kind) == ([("a", *row[1:]) for row in PLAIN], "duration")


def test_a_column_that_cannot_be_converted_is_refused_only_when_named():
    table = table_with(odd=pa.array([0, 1, 2], pa.timestamp("s", "Nowhere/Known")))
    assert observations(lfpt.read(table)) == PLAIN
    with pytest.raises(lfpt.DataError, match="'odd' cannot be read"):
        lfpt.read(table, time="odd")


@pytest.mark.parametrize("options", [{"use_dictionary": False}, {"use_dictionary": ["time"]}])
def test_an_order_that_parquet_lost_is_asked_for(tmp_path, options):
    parquet.write_table(table_with(response=ordered([2, 0, 1])), path := tmp_path / "a.parquet", **options)
    with pytest.raises(lfpt.DataError, match="levels="):
        lfpt.read(path)
    assert list(lfpt.read(path, levels=LEVELS).level) == [2, 0, 1]


def test_another_writers_dictionary_is_no_order_if_it_follows_the_rows(tmp_path):
    def write(places):
        parquet.write_table(table_with(response=ordered(places, LEVELS[:3])), path := tmp_path / "a.parquet")
        path.write_bytes(path.read_bytes().replace(b"parquet-cpp", b"parquet-any"))
        return path

    assert lfpt.read(write([2, 0, 1])).levels == LEVELS[:3]
    with pytest.raises(lfpt.DataError, match="levels="):
        lfpt.read(write([0, 1, 2]))


def test_chunks_give_an_order_only_if_they_agree(tmp_path):
    parquet.write_table(table_with(response=ordered([2, 0, 1])), tmp_path / "a.parquet", row_group_size=1)
    assert lfpt.read(tmp_path / "a.parquet").levels == LEVELS
    first = ordered([1, 0], ["low", "high"])
    assert lfpt.read(table_with(response=pa.chunked_array([first, ordered([1])]))).levels == LEVELS
    with pytest.raises(lfpt.DataError, match="levels="):
        lfpt.read(table_with(response=pa.chunked_array([first, ordered([0], ["medium"])])))


def test_what_pandas_adds_to_a_parquet_file(tmp_path):
    rows = pd.DataFrame(
        {"subject": 1, "response": [0, 1, 1], "month": pd.period_range("2023-01", "2023-03", freq="M")}
    )
    rows.rename_axis("time").to_parquet(path := tmp_path / "a.parquet")
    assert observations(lfpt.read(path)) == PLAIN
    assert by_row(lfpt.read(path, time="month")) == list(pd.date_range("2023-01", periods=3, freq="MS"))


def test_polars_and_its_files(tmp_path, capfd):
    levels = ["très bas", "a;b", "haut", "jamais"]
    frame = pl.DataFrame(
        {
            "subject": [Decimal("1.00")] * 3,
            "time": list(DAYS.date),
            "stamp": list(DAYS.tz_localize("Asia/Tokyo").to_pydatetime()),
            "response": pl.Series(["haut", "très bas", "a;b"], dtype=pl.Enum(levels)),
            "far": pl.Series([0, 10**7, None]).cast(pl.Date),
            "farther": pl.Series([0, 10**18, None]).cast(pl.Datetime("us")),
        }
    )
    frame.write_parquet(tmp_path / "a.parquet")
    frame.write_ipc(tmp_path / "a.arrow")
    for data in frame, frame.lazy(), tmp_path / "a.parquet", tmp_path / "a.arrow":
        panel = lfpt.read(data)
        assert (list(panel.subjects), by_row(panel)) == ([1], list(DAYS))
        assert (list(panel.levels), list(panel.level)) == (levels, [2, 0, 1])
        assert str(lfpt.read(data, time="stamp").times[0]) == "2023-03-01 00:00:00+09:00"
    assert capfd.readouterr().err == ""
