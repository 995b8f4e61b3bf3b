import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import lfpt
from lfpt.data.grid import coarse_to_fine

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
COLUMNS = ["subject", "time", "response"]
ROW = st.tuples(st.integers(0, 4), st.integers(-20, 20), st.sampled_from([0, 1, 2, None]))
TABLES = st.lists(ROW, max_size=25).map(lambda rows: pd.DataFrame([(0, 0, 1), *rows], columns=COLUMNS))
LABELS = st.lists(
    st.text("abé字 -", min_size=1, max_size=3).map("x{}x".format),
    min_size=5,
    max_size=5,
    unique_by=lambda text: " ".join(text.split()),
)
ODD = [
    "",
    "NA",
    ".",
    "-99",
    "yes",
    "No",
    "1 - Never",
    "Week 2",
    "Baseline",
    "03/04/2024",
    "2024-02-30",
    "1,5",
]
ODD += ["2024-04-03T10:00+02:00", "1,234", "1e400", "3 days", "P1D", "20240403", "٣", "²", "99:59", '"', "=1"]
CELLS = st.one_of(
    st.integers(0, 2),
    st.sampled_from(ODD),
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    st.dates() | st.datetimes(timezones=st.none() | st.timezones()) | st.timedeltas(),
)


def arrays(panel):
    return [list(each) for each in (panel.subject, panel.point, panel.level, coarse_to_fine(panel.grid))]


def read(rows, levels=(0, 1, 2)):
    return lfpt.read(rows, levels=levels)


@seeded
@given(TABLES, st.randoms())
def test_row_order_does_not_matter(rows, generator):
    shuffled = rows.iloc[generator.sample(range(len(rows)), len(rows))]
    assert (arrays(read(shuffled)), str(read(shuffled))) == (arrays(read(rows)), str(read(rows)))


@seeded
@given(TABLES, LABELS)
def test_labels_do_not_matter(rows, labels):
    names, ids = dict(enumerate(labels)), dict(enumerate(sorted(labels)))
    renamed = rows.assign(subject=rows["subject"].map(ids), response=rows["response"].map(names))
    assert arrays(read(renamed, labels[:3])) == arrays(read(rows))


@seeded
@given(TABLES, st.sampled_from([0.1, 7, 86_400]), st.sampled_from([0, -3.5, 1e5]))
def test_the_unit_and_the_origin_of_time_do_not_matter(rows, unit, origin):
    hours = pd.to_timedelta(rows["time"], "h")
    dates = pd.Timestamp("2024-03-31", tz="Europe/Paris") + hours
    for times in (
        rows["time"] * unit + origin,
        hours,
        dates,
        dates.astype(str),
        rows["time"].map("Day {}".format),
    ):
        assert arrays(read(rows.assign(time=times))) == arrays(read(rows))


@settings(seeded, max_examples=200)
@given(st.lists(CELLS, min_size=1, max_size=4), st.sampled_from([*COLUMNS, "x"]), st.booleans())
def test_any_small_table_gives_a_panel_or_a_data_error(cells, column, as_file):
    rows = pd.DataFrame(
        {name: np.arange(4) % size for name, size in zip([*COLUMNS, "x"], (3, 4, 2, 3), strict=True)}
    )
    rows[column] = pd.Series((cells * 4)[:4], dtype=object)
    with tempfile.TemporaryDirectory() as folder, suppress(lfpt.DataError):
        if as_file:
            rows.to_csv(path := Path(folder) / "rows.csv", index=False, errors="replace")
        panel = lfpt.read(path if as_file else rows, covariates="x" if column == "x" else None)
        assert np.isfinite(panel.time).all()
        assert np.isfinite(panel.x).all()
        assert f"Responses  {len(panel.level)}" in str(panel)
