"""Advice works as it is typed, and data that only look like a fault get none."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lfpt
from lfpt.cli import app
from tests.tables import by_row, followed, observations, refusal, responses, timed

ROWS = pd.DataFrame(
    {
        "subject": np.repeat(range(8), 4),
        "time": [0, 1, 2, 3] * 8,
        "response": np.random.default_rng(0).integers(0, 2, 32),
    }
)
CLEAN = observations(lfpt.read(ROWS))
LONG = "word " * 2000


def with_rows(*rows):
    return pd.concat([ROWS, pd.DataFrame(rows, columns=ROWS.columns)], ignore_index=True)


@pytest.mark.parametrize("missing", [[-99], -99, {"response": [-99]}, {"Response": -99}])
def test_advice_keeps_the_missing_codes_that_were_given(missing):
    rows = with_rows((0, 1, -99), (0, 2, -88), (1, 9999, 1))
    options = followed(refusal(rows, missing=missing), "missing")
    options = followed(" ".join(lfpt.read(rows, **options).notes), "missing")
    assert observations(lfpt.read(rows, **options)) == CLEAN


def test_advice_keeps_the_filter_that_was_given():
    rows = pd.concat([ROWS.assign(PARAMCD=name, FASFL=flag) for name in ('5" wheal', "B") for flag in "YN"])
    options = followed(refusal(rows, where={"FASFL": "Y"}), "where")
    assert observations(lfpt.read(rows, **options)) == CLEAN


@pytest.mark.parametrize("option", ["carry", "blank"])
def test_advice_on_a_second_covariate_keeps_that_on_the_first(option):
    first, second = ROWS["subject"] % 2, ROWS["subject"] // 4
    if option == "carry":
        rows = ROWS.assign(a=first.where(ROWS["time"] == 0), b=second.where(ROWS["time"] == 0))
    else:
        rows = ROWS.assign(a=first.where(first == 1), b=second.where(second == 1))
    options = {}
    for _ in "ab":
        options = followed(refusal(rows, covariates="a + b", **options), option)
    expected = lfpt.read(ROWS.assign(a=first, b=second), covariates="a + b")
    np.testing.assert_array_equal(lfpt.read(rows, covariates="a + b", **options).x, expected.x)


def test_a_flag_says_how_to_give_a_value_with_a_comma(tmp_path):
    pd.concat([ROWS.assign(item="Itch, worst"), ROWS.assign(item="Sleep")]).to_csv(tmp_path / "a.csv")
    command = ["describe", str(tmp_path / "a.csv"), "--where"]
    assert """'item="Itch, worst"'""" in CliRunner().invoke(app, [*command, "item=Itch, worst"]).output
    assert "Kept 32 of 64" in CliRunner().invoke(app, [*command, 'item="Itch, worst"']).output


@pytest.mark.parametrize(
    ("stamp", "utc"),
    [("07-01 09:00 IST", "03:30"), ("01-10 09:00 CST", "15:00"), ("07-01 09:00 AST", "13:00")],
)
def test_the_zone_that_is_advised_has_the_abbreviation(stamp, utc):
    message = refusal(ROWS.assign(time=f"2023-{stamp}"))
    (time,) = by_row(timed([f"2023-{stamp}"], **followed(message, "zone")))
    assert f"{time.tz_convert('UTC'):%H:%M}" == utc
    assert "did not show it" in refusal(ROWS.assign(time=f"2023-{stamp}"), zone="Europe/Paris")


@pytest.mark.parametrize(
    "names", [("Nov-22", "Dec-22"), ("Visit 2 (Week 0)", "Visit 3 (Week 4)"), ("pre", "post")]
)
def test_names_that_share_no_pattern_are_listed_with_no_time_guessed(names):
    message = refusal(ROWS.assign(time=names * 16))
    assert f'visits={{"{names[0]}": ..., "{names[1]}": ...}}' in message
    assert "where=" not in message


@pytest.mark.parametrize("column", ["time", "response", "x"])
def test_a_long_cell_is_not_quoted_whole(column):
    rows = ROWS.assign(x=range(32)).astype(object)
    rows.loc[3, column] = LONG
    message = refusal(rows, covariates="x")
    assert "word word" in message
    assert len(message) < 500


def test_nul_bytes_are_padding_or_damage(tmp_path):
    text, path = ROWS.to_csv(index=False, lineterminator="\n"), tmp_path / "a.csv"
    path.write_text(text.replace("\n1,", "\n1\0\0,") + "\0" * 9)
    assert observations(panel := lfpt.read(path)) == CLEAN
    assert panel.notes == ("Dropped NUL bytes from the ends of cells, first in line 6.",)
    path.write_text(text.replace("\n1,", "\n1\x007,", 1))
    assert refusal(path).startswith(f"Line 6 of '{path}' has a NUL byte")


@pytest.mark.parametrize("times", [range(0, 1000, 111), [201920, 202021, 202122]])
def test_even_times_stay_numbers_with_no_note(times):
    assert by_row(panel := timed(list(times))) == list(times)
    assert not [note for note in panel.notes if "time" in note or "Read" in note]


def test_months_with_short_years_or_a_decimal_point():
    assert "the turn of a year" in " ".join(timed([2211, 2212, 2301]).notes)
    assert by_row(timed(["202212.0", "202301.0"])) == [pd.Timestamp("2022-12"), pd.Timestamp("2023-01")]


@pytest.mark.parametrize(
    "levels", [("Skipped", "Taken"), ("Refused", "Accepted"), ("Non-response", "Response")]
)
def test_an_ordered_factor_of_two_levels_keeps_both(levels):
    assert responses(pd.Categorical(levels, levels, ordered=True)).levels == levels


@pytest.mark.parametrize(("code", "values"), [(-1, [-1, 1]), (0, [0, 50, 60, 60])])
def test_a_usual_value_of_a_covariate_outlasts_the_same_missing_code(code, values):
    rows = ROWS.assign(response=ROWS["response"] + 1, x=np.resize(values, 32))
    panel = lfpt.read(rows, covariates="x", missing=[code])
    np.testing.assert_array_equal(panel.x, lfpt.read(rows, covariates="x").x)
    assert "read as a value" in " ".join(panel.notes)


@pytest.mark.parametrize("columns", [["eye"], ["PARAMCD"], ["arm", "period"]])
def test_a_covariate_that_varies_within_subjects_by_design_is_not_queried(columns):
    rows = pd.concat([ROWS.assign(**dict.fromkeys(columns, value)) for value in "AB"])
    assert lfpt.read(rows, covariates=columns[0]).notes == (
        "Kept 32 rows with another row's subject and time, as replicates.",
    )


def test_arms_that_alternate_by_period_are_not_queried():
    rows = ROWS.assign(arm=["A", "B"] * 16)
    assert "two values of 'arm'" in " ".join(lfpt.read(rows).notes)
    assert lfpt.read(rows.assign(period=rows["time"] + 1)).notes == ()
