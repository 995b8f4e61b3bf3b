import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from typer.testing import CliRunner

import lfpt
from lfpt.cli import app
from lfpt.data.folds import fold_column, make_folds
from tests.tables import followed, observations, refusal

ROWS = pd.DataFrame(
    {
        "subject": np.repeat(range(1, 9), 4),
        "time": [0, 2, 4, 8] * 8,
        "response": np.random.default_rng(0).integers(0, 2, 32),
        "age": np.repeat([31, 45, 52, 60, 38, 71, 29, 66], 4),
    }
)
OTHER = ROWS.assign(response=1 - ROWS["response"])
CLEAN = lfpt.read(ROWS, covariates="age")


def stacked(name, first, second):
    return pd.concat([OTHER.assign(**{name: second}), ROWS.assign(**{name: first})], ignore_index=True)


def assert_clean(panel):
    assert observations(panel) == observations(CLEAN)
    np.testing.assert_allclose(panel.x, CLEAN.x if panel.design else panel.x[:, :0])


@pytest.mark.parametrize(
    ("first", "second", "values"),
    [
        ("ITCH", "SLEEP", ["itch", ["ITCH", "PAIN"], {"ITCH"}]),
        (1.0, 2.0, [1, "1", np.int8(1), range(2)]),
        ("01", "02", [1, "01"]),
        (True, False, [True, "TRUE", 1]),
        (None, "LOCF", ["", None, [np.nan]]),
        ("1 - Itch", "2 - Sleep", [1]),
        (pd.Timestamp("2024-03-01"), pd.Timestamp("2024-03-02"), ["2024-03-01", datetime.date(2024, 3, 1)]),
    ],
)
def test_a_filter_matches_however_a_frame_or_a_file_types_the_column(read_text, first, second, values):
    rows = stacked("item", first, second)
    for value in values:
        for panel in lfpt.read(rows, where={"item": value}), read_text(rows.to_csv(), where={"Item": value}):
            assert_clean(panel)
            assert panel.notes[0].startswith("Kept 32 of 64 rows, where 'item' is ")
            assert sorted(panel.row) == list(range(32, 64))


def test_options_take_a_code_or_its_label(tmp_path):
    rows = stacked("item", 1, 2).replace({"response": {0: np.nan}})
    labels = {"item": {1: "Itch", 2: "Sleep"}, "response": {0: "No", 1: "Yes"}}
    pyreadstat.write_sav(rows, tmp_path / "rows.sav", variable_value_labels=labels)
    for item, no in (1, 0), ("itch", "No"):
        panel = lfpt.read(tmp_path / "rows.sav", where={"item": item}, blank={"response": no})
        assert (panel.levels, list(panel.level)) == (("No", "Yes"), list(CLEAN.level))


def test_rows_that_are_left_out_are_not_read_and_a_value_that_no_row_has_is_named():
    rows = stacked("item", "a", "b").astype(object)
    rows.loc[:31, ["time", "response", "age"]] = "soon", "much", None
    before = rows.copy()
    panel = lfpt.read(rows, covariates="age", where={"item": ["a", "aa"]}, carry="age", missing=-99)
    assert_clean(panel)
    assert "no row whose 'item' is 'aa'" in panel.notes[1]
    pd.testing.assert_frame_equal(rows, before)
    assert_clean(lfpt.read(pl.DataFrame(stacked("item", 1, 2).to_dict("list")), where={"item": 1}))


def test_ids_that_differ_in_their_zeros_are_filtered_apart():
    rows = ROWS.assign(subject=np.repeat(["007", "7"], 16))
    assert list(lfpt.read(rows, where={"subject": "007"}).subjects) == ["007"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"itme": 1}}, "no column 'itme' for where=.*'item'"),
        ({"where": {"item": "c"}}, "no row whose 'item' is 'c'.*holds 'b', 'a'"),
        ({"where": {"subject": 1, "age": 45}}, "keeps nothing"),
        ({"where": "item == 'a'"}, "values by column"),
        ({"where": {"item": []}}, "one or more"),
        ({"where": {"item": len}}, "a value, or a list"),
        ({"blank": "N"}, "values by column"),
        ({"blank": {"age": None}}, "one value"),
        ({"blank": {"agee": 0}}, "no column 'agee' for blank="),
        ({"carry": True}, "a column, or a list"),
        ({"carry": "response"}, "carry= is for covariates"),
        ({"subject": []}, "must name a column"),
        ({"subject": ["item", "id"]}, "no column 'id' for the subject"),
        ({"subject": ["subject", "time"]}, "different columns"),
        ({"missing": {"time": [0, 2, 4, 8]}}, "Every time"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.read(stacked("item", "a", "b"), **options)


@pytest.mark.parametrize(
    ("name", "values"), [("measure", ("itch", "sleep")), ("eye", (1, 2)), ("copy", ("", "x"))]
)
def test_a_column_that_tells_repeated_rows_apart_is_named_with_both_ways_out(name, values):
    rows = stacked(name, *values).assign(line=range(64), noise=np.random.default_rng(1).integers(0, 3, 64))
    _, note = lfpt.read(rows.sample(frac=1, random_state=0)).notes
    assert f"two values of {name!r} at one time" in note
    assert "noise" not in note
    assert len(lfpt.read(rows, **followed(note, "where")).level) == 32
    assert ("subject=" in note) == all(values)
    assert not all(values) or len(lfpt.read(rows, **followed(note, "subject")).subjects) == 16


def test_two_columns_that_do_so_together_are_both_named():
    rows = pd.concat([stacked("item", "a", "b").assign(eye=eye) for eye in "LR"])
    assert all(name in lfpt.read(rows).notes[1] for name in ("'item'", "'eye'"))


@pytest.mark.parametrize("name", ["rep", "trial_no", "redcap_repeat_instance"])
def test_true_replicates_are_only_counted(name):
    rows = stacked(name, 1, 2).assign(line=range(64), fold=np.random.default_rng(0).integers(0, 4, 64))
    assert lfpt.read(rows).notes == ("Kept 32 rows with another row's subject and time, as replicates.",)


@pytest.mark.parametrize(
    ("name", "shift", "by"), [("site", 100, "time"), ("arm", 1, "time"), ("klinik", 1, "klinik")]
)
def test_ids_that_start_again_are_pointed_out_though_no_times_coincide(name, shift, by):
    rows = stacked(name, "a", "b")
    rows["time"] += shift * (rows[name] == "a")
    (note,) = lfpt.read(rows.sort_values(by, kind="stable")).notes
    assert lfpt.read(rows, **followed(note, "subject")).notes == ()


@pytest.mark.parametrize("start", [0, pd.Timestamp("2024-03-01")])
def test_a_column_of_finer_times_is_not_pointed_out(start):
    rows = stacked("sent", 9, 21)
    rows["sent"] = start + (rows["sent"] + 24 * rows["time"]) * (pd.Timedelta(hours=1) if start else 1)
    assert len(lfpt.read(rows).notes) == 1


def test_nor_is_a_crossover():
    rows = ROWS.assign(arm=np.where((ROWS["time"] < 3) == (ROWS["subject"] < 5), "new", "usual"))
    assert lfpt.read(rows.sort_values("arm"), varying="arm").notes == ()


def test_a_compound_id_keeps_people_apart_and_its_parts_may_be_covariates(read_text):
    rows = stacked("arm", "new", "usual")
    for panel in (
        lfpt.read(rows, subject=["arm", "subject"], varying="arm"),
        read_text(rows.to_csv(), subject="arm,subject"),
    ):
        assert list(panel.subjects) == [f"{arm}/{k}" for arm in ("new", "usual") for k in range(1, 9)]
        assert list(panel.level[:32]) == list(CLEAN.level)
    odd = ROWS.assign(site=np.repeat(["a/b", "a"], 16), subject=np.repeat(["c", "b/c"], 16))
    assert len(lfpt.read(odd, subject=["site", "subject"]).subjects) == 2
    assert "'arm' has nothing in row 3" in refusal(
        rows.assign(arm=rows["arm"].mask(rows.index == 3)), subject=["arm", "subject"]
    )
    assert_clean(lfpt.read(ROWS.rename(columns={"subject": "a,b"}), subject="a,b"))


@pytest.mark.parametrize("mark", ["Y", "yes", 1, True, "x", "Checked"])
@pytest.mark.parametrize("empty", ["", "NA"])
def test_a_response_that_is_one_mark_or_blank_names_the_way_to_read_it(read_text, tmp_path, mark, empty):
    rows = ROWS.assign(response=ROWS["response"].map({1: mark}))
    rows.to_csv(tmp_path / "rows.csv", na_rep=empty)
    for data in rows, tmp_path / "rows.csv":
        message = refusal(data)
        panel = lfpt.read(
            data, **followed(message, "blank"), **followed(message, "levels") if mark == "x" else {}
        )
        assert list(panel.level) == list(CLEAN.level)
        assert panel.notes[0].startswith(f"Read {32 - CLEAN.level.sum()} blanks in 'response' as")
        assert "blank=" in lfpt.read(data, **followed(message, "levels")).notes[0]


def test_a_missing_code_is_no_blank_nor_is_na_beside_blanks(read_text):
    panel = read_text(
        "subject,time,response\n1,0,Y\n1,1,\n1,2,NA\n1,3,-9\n", blank={"response": "N"}, missing=-9
    )
    assert observations(panel) == [(1, 0, "Y"), (1, 1, "N")]


@pytest.mark.parametrize("kind", [object, "category"])
def test_a_covariate_that_is_one_mark_or_blank_does_too(kind):
    rows = ROWS.assign(ill=pd.Series("Y", ROWS.index).where(ROWS["subject"] < 3).astype(kind))
    panel = lfpt.read(rows, covariates="ill", **followed(refusal(rows, covariates="ill"), "blank"))
    assert list(panel.design.table["ill"]) == ["Y"] * 8 + ["N"] * 24
    assert panel.design.levels("ill") == ["N", "Y"]


def test_a_subjects_one_value_is_carried_even_from_a_row_that_is_left_out():
    first = ROWS[ROWS["time"] == 0].assign(form="intake", response=None)
    rows = pd.concat([first, ROWS.assign(form="diary", age=np.where(ROWS["time"] == 2, -99, None))])
    options = {"covariates": "age", "missing": -99}
    options |= followed(refusal(rows, **options), "carry")
    for where in None, {"form": "diary"}:
        panel = lfpt.read(rows, where=where, **options)
        assert_clean(panel)
        assert "Carried each subject's 'age' to 32 rows without one." in panel.notes
    assert list(lfpt.read(rows, where={"age": [31, 52]}, **options).subjects) == [1, 3]


def test_a_value_that_changes_is_not_carried_and_kept_rows_are_asked_first():
    rows = ROWS.assign(age=(ROWS["age"] + ROWS["time"]).mask(ROWS.index == 5))
    assert "carry" not in refusal(rows, covariates="age")
    assert "row 5, and subject '2' has several values to carry there: 45, 49, 53" in refusal(
        rows, covariates="age", carry="age"
    )
    rows = stacked("study", "a", "b")
    rows["age"] = (rows["age"] + (rows["study"] == "b")).where(rows["time"] == 0)
    assert_clean(lfpt.read(rows, covariates="age", carry="age", where={"study": "a"}))


@pytest.mark.parametrize("code", [-99, -9, 999, 99.0, ".", "n/a"])
def test_a_missing_code_in_the_time_leaves_its_row_out(read_text, code):
    rows = pd.concat([ROWS, ROWS.head(2).assign(time=code)])
    for panel in lfpt.read(rows, missing=[code]), read_text(rows.to_csv(), missing=code):
        assert_clean(panel)
        assert panel.notes[0].startswith("Left out 2 rows whose 'time' is the missing code")


def test_and_among_dates_and_visits():
    for times in [f"2024-03-1{k}" for k in ROWS["time"]], [f"Week {k}" for k in ROWS["time"]]:
        rows = pd.concat([ROWS.assign(time=times), ROWS.head(2).assign(time="9")])
        assert list(lfpt.read(rows, missing=9).level) == list(CLEAN.level)


@pytest.mark.parametrize("code", [-99, -9, 999, "Unknown"])
def test_a_missing_code_in_a_covariate_is_an_empty_cell(code):
    rows = ROWS.assign(age=ROWS["age"].astype(object).mask(ROWS.index == 5, code))
    assert f"{code!r} in row 5: a covariate cannot be missing" in refusal(
        rows, covariates="age", missing=code
    )
    assert_clean(lfpt.read(rows, covariates="age", missing=code, carry="age"))
    way = followed(refusal(rows, covariates="C(age)", missing=code), "missing")
    assert len(lfpt.read(rows, covariates="C(age)", **way).design.levels("age")) == 9


def test_a_word_among_a_factors_levels_stays_one_and_is_told_of():
    rows = ROWS.assign(race=np.resize(["Asian", "Black", "Unknown"], len(ROWS)))
    panel = lfpt.read(rows, covariates="race", missing="Unknown")
    assert list(panel.design.levels("race")) == ["Asian", "Black", "Unknown"]
    assert any("'Unknown'" in note and "may be a level" in note for note in panel.notes)
    assert "cannot be missing" in refusal(rows, covariates="race", missing={"race": ["Unknown"]})
    assert "cannot be missing" in refusal(rows.replace("Unknown", "?"), covariates="race", missing="?")


@pytest.mark.parametrize(
    ("times", "code"), [([0, 3, 9, 12], 9), ([0, 1, 3, 9], 9), ([-1, 0, 1, 2], -1), ([-7, 0, 7, 14], -7)]
)
def test_a_code_that_is_a_planned_time_or_an_ordinary_value_stays(times, code):
    panel = lfpt.read(
        ROWS.assign(time=times * 8, dose=code + ROWS["subject"] - 1), covariates="dose", missing=code
    )
    assert (list(panel.times), panel.notes) == (times, ())


def test_a_code_that_may_be_either_is_pointed_out_and_settled_by_column():
    rows = ROWS.assign(age=ROWS["age"].mask(ROWS.index == 5, 99))
    assert (
        "'age' has 99 in row 5, which is in missing="
        in lfpt.read(rows, covariates="age", missing=99).notes[0]
    )
    assert_clean(lfpt.read(rows, covariates="age", missing={"age": 99}, carry="age"))
    rows = ROWS.assign(response=ROWS["response"].mask(ROWS.index == 0, -99), age=ROWS["age"].replace(31, -99))
    panel = lfpt.read(rows, covariates="age", missing={"response": [-99]})
    assert (len(panel.level), panel.design.levels("age")[0]) == (31, -99)


def test_a_wide_table_takes_every_option():
    wide = ROWS.pivot(index=["subject", "age"], columns="time", values="response").add_prefix("week ")
    wide = wide.replace(0, np.nan).reset_index().assign(site="a", item="itch", **{"week last": 1})
    wide = pd.concat([wide.assign(item="sleep"), wide.assign(age=np.nan)])
    options = {"subject": ["site", "subject"], "wide": "week*", "covariates": "age", "carry": "age"}
    options |= {"where": {"item": "itch"}, "missing": {"time": "week last"}}
    for name in "week*", "response":
        panel = lfpt.read(wide, blank={name: 0}, **options)
        assert list(panel.level) == list(CLEAN.level)
        np.testing.assert_allclose(panel.x, CLEAN.x)
        assert list(panel.row) == list(range(32, 64))


def test_folds_go_by_the_rows_of_the_whole_table():
    rows, options = stacked("item", "a", "b"), {"where": {"item": "a"}}
    rows["fold"] = ["none"] * 32 + ["x", "y"] * 16
    panel = lfpt.read(rows, **options)
    for labels in rows["fold"], fold_column(rows, panel, "fold", options):
        folds = make_folds(panel, "observation", labels, 0)
        assert [(fold.label, set(panel.time[fold.held])) for fold in folds] == [("x", {0, 4}), ("y", {2, 8})]


def test_each_option_has_a_flag(tmp_path):
    rows = stacked("item", "a, b", "c").assign(site=7, copy="", age=lambda x: x["age"].where(x["time"] == 0))
    rows.replace({"response": {0: None}}).to_csv(tmp_path / "rows.csv")
    flags = ["--subject", "site,subject", "--where", 'item="a, b"', "--where", "copy=", "--where", "time=0,2"]
    flags += ["--where", "time=4", "--blank", "response=0", "--carry", "age", "--covariates", "age"]

    def run(*more):
        return CliRunner().invoke(app, ["describe", str(tmp_path / "rows.csv"), *flags, *more])

    expected = lfpt.read(ROWS[ROWS["time"] < 3].assign(site=7), subject=["site", "subject"], covariates="age")
    assert run("--missing", "time=4").stdout.startswith(str(expected))
    for wrong in ("--where", "item"), ("--missing", "-99,time=4"):
        assert "COLUMN=VALUE" in run(*wrong).stderr
