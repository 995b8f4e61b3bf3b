"""Any text gives a reading or a `DataError`. Very long text is among it, on which a bad pattern would hang.

LFPT_EXAMPLES=20000 makes a longer search.
"""

import os
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lfpt
from lfpt.data.formats.source import Codebook
from lfpt.data.parsing.levels import code_levels
from lfpt.data.parsing.stray_times import stray_notes
from lfpt.data.parsing.times import parse_times

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("LFPT_EXAMPLES", 100)),
    suppress_health_check=[HealthCheck.too_slow],
)
ROWS = pd.DataFrame({"subject": np.arange(24) // 3, "time": np.arange(24) % 3, "response": np.arange(24) % 2})
ROWS = ROWS.assign(**{"a": np.arange(24) % 11 + 1.5, "b c": np.arange(24) % 7, "g": list("xyzz") * 6})


def texts(pieces, most=6):
    """Runs of these pieces, and of any characters."""
    piece = st.sampled_from(pieces.split("¦"))
    return st.lists(st.one_of(piece, piece, piece, st.text(max_size=2)), max_size=most).map("".join)


def filled(templates, *parts):
    return st.builds(str.format, st.sampled_from(templates.split("¦")), *parts)


NUMBERS = st.sampled_from(
    ["0", "00", "1", "01", "07", "12", "13", "31", "53", "99", "366", "٣", "²", "9" * 400]
)
YEARS = st.sampled_from(["2006", "2023", "1900", "0000", "0001", "1677", "2262", "9999", "23"])
TIME_PIECES = "2023¦03¦1¦99¦-¦/¦.¦:¦ ¦,¦T¦P¦D¦W¦Q¦days¦Week¦baseline¦Apr¦UN¦pm¦CET¦Z¦+¦e¦_¦年¦٣"
TIME_SHAPES = (
    "{0}-{1}-{2}¦{1}/{2}/{0}¦{0}{1}¦{0}{1}{2}¦{0}-{1}¦{0}.{1}¦{0}-W{1}¦Q{1} {0}¦{1} Apr {0}¦Week {1}¦C{1}D{2}"
    "¦{0}-01-01 {1}:{2}{3}¦{0}-12-31T23:30+{1}:{2}¦{0}-03-26 02:{1} CET¦{0}-{1}-{2} 10:00 Europe/Paris"
    "¦{1}:{2}¦{1} days¦P{0}D¦P{1}W{3}¦{0}{1} days {2}:00:00¦{1}e{2}¦-{1}¦{3}"
)
TIME_FIELDS = st.lists(st.tuples(YEARS, NUMBERS, NUMBERS, texts(TIME_PIECES)), min_size=1, max_size=5)
TIME_OPTIONS = [{}, {}, {"zone": "Europe/Paris"}, {"date_order": "dmy"}, {"date_order": "ymd"}]
LABELS = texts("0¦1¦2¦-¦9¦99¦.¦,¦ ¦ - ¦e308¦no¦yes¦Never¦not sure¦N/A¦(¦)¦/¦days¦True¦inf¦٣", most=3)
VALUES = st.recursive(
    st.sampled_from(
        ["a", "`b c`", "g", "time", "Q('b c')", "2", "0", "-1", "1e400", "'x'", "[3, 5]", "None"]
    ),
    lambda inner: filled(
        "center({0})¦scale({0}, {1})¦log({0})¦np.maximum({0}, {1})¦C({0})¦C({0}, Treatment({1}))¦I({0})"
        "¦{0} + {1}¦{0} * {0}¦{0}:{1}¦({0})**{1}¦{0} / {1}¦{0} - {1}¦{0} > {1}¦({0} | {1})¦poly({0}, {1})"
        "¦bs({0}, df=4)¦cr({0}, knots={1})¦cc({0}, 3)¦I({0} * {0})¦I({0} ** {1})¦{{{0}}}",
        inner,
        inner,
    ),
    max_leaves=5,
)
FORMULAS = VALUES | texts("a¦g¦1¦0¦2¦ ¦+¦-¦*¦**¦^¦:¦/¦~¦|¦(¦)¦[¦]¦{¦}¦`¦'¦\"¦,¦.¦%in%¦%¦I(¦C(¦s(¦=¦\\¦\0", 8)


def column_of(cells):
    return pd.Series(cells, dtype=object, name="x").rename_axis("row")


@seeded
@given(
    st.sampled_from(TIME_SHAPES.split("¦")), TIME_FIELDS, st.sampled_from(TIME_OPTIONS), texts(TIME_PIECES)
)
def test_any_times_are_read_or_refused_and_read_alike_later(shape, fields, options, later):
    column = column_of([shape.format(*each).strip() or "0" for each in fields])
    try:
        times, clock, _ = parse_times(column, **options)
    except lfpt.DataError:
        return
    assert np.isfinite(times).all()
    assert not clock.labels(times).isna().any()
    np.testing.assert_array_equal(clock.read(column), times)
    np.testing.assert_array_equal(parse_times(column[::-1], **options)[0][::-1], times)
    assert len(stray_notes(column, times, np.arange(len(times)), clock)) <= 1
    with suppress(lfpt.DataError):
        assert np.isfinite(clock.numbers(later, "times=")).all()


@seeded
@given(st.lists(LABELS, min_size=1, max_size=5, unique=True), st.sampled_from(["text", "ordered", "labels"]))
def test_any_responses_are_read_or_refused(labels, how):
    column, book = column_of(labels), Codebook()
    if how == "ordered":
        column = column.astype(pd.CategoricalDtype(labels, ordered=True))
    elif how == "labels":
        column, book = column_of(range(len(labels))), Codebook(dict(enumerate(labels)))
    with suppress(lfpt.DataError):
        levels, positions, _ = code_levels(column, None, (), book)
        assert len(set(map(str, levels))) == len(levels) > 1
        assert 0 <= positions.max() < len(levels)


@seeded
@given(FORMULAS)
def test_any_formula_is_read_or_refused_and_takes_each_row_by_itself(formula):
    try:
        panel = lfpt.read(ROWS, covariates=formula)
    except lfpt.DataError:
        return
    assert np.isfinite(panel.x).all()
    alone = panel.design.matrix(panel.design.table[5:6], panel.time[5:6])
    np.testing.assert_allclose(alone, panel.x[5:6], atol=1e-6)


@pytest.mark.parametrize("piece", ["1", "a1 ", "1,000", "a(", "a*", "`#"])
def test_very_long_text_is_refused(piece):
    text = piece * (100_000 // len(piece)) + "\u2603("
    for role in "time", "response":
        with pytest.raises(lfpt.DataError):
            lfpt.read(ROWS[:4].assign(**{role: [text, "1", "2", text]}))
    for formula in text, text[-19_000:]:
        with pytest.raises(lfpt.DataError):
            lfpt.read(ROWS, covariates=formula)
