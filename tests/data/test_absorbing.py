import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lfpt
from lfpt.api import fitting
from lfpt.cli import app
from lfpt.data.rows import read_history, rows_to_predict
from lfpt.models.model import build_model
from lfpt.models.specification import specify
from lfpt.runtime.identity import identity_of
from tests.helpers import study
from tests.tables import HEADER, followed, observations, refusal

LEVELS = ["well", "ill", "dead"]
PATHS = {"a": "wiid", "b": "iddddd", "c": "wwiw", "d": "d", "e": "iw"}


def table(paths=PATHS, labels=LEVELS):
    """A row for each letter, with a dose that changes on every one."""
    rows = [(who, time, labels["wid".index(x)]) for who, path in paths.items() for time, x in enumerate(path)]
    rows = pd.DataFrame(rows, columns=["subject", "time", "response"])
    return rows.assign(dose=np.sqrt(rows.index + 1.0))


ROWS = table()
OPTIONS = {"levels": LEVELS, "absorbing": "dead", "covariates": "dose"}
AFTER = (ROWS["subject"] == "b") & (ROWS["time"] > 1)
PANEL = lfpt.read(ROWS, **OPTIONS)


def identity(panel):
    return identity_of(specify(panel, build_model(panel, trend="learned"), None))


def ward(generator, n=60, death=0.05, times=12):
    """A chain on three levels, whose third is never left."""
    step, level = np.array([[0.8, 0.2, 0], [0.3, 0.7 - death, death], [0, 0, 1]]), [np.arange(n) % 2]
    for _ in range(times - 1):
        level.append((generator.random((n, 1)) > step.cumsum(axis=1)[level[-1], :2]).sum(axis=1))
    return (
        pd.DataFrame(level)
        .rename_axis("time")
        .melt(None, None, "subject", "response", ignore_index=False)
        .reset_index()
    )


def stopped(rows, level=2):
    return rows[(rows["response"] == level).groupby(rows["subject"]).cumsum() <= 1]


def hints(rows, word="absorbing=", **options):
    return [note for note in lfpt.read(rows, **options).notes if word in note]


@pytest.mark.parametrize(
    "rows",
    [
        ROWS[~AFTER],
        ROWS.assign(response=ROWS["response"].mask(AFTER), dose=ROWS["dose"].mask(AFTER)),
        ROWS.assign(dose=ROWS["dose"].astype(object).mask(AFTER, "none")),
        pd.concat([ROWS, ROWS[ROWS["response"] == "dead"].assign(dose=99)]).sample(frac=1, random_state=0),
    ],
)
def test_rows_that_stop_repeat_or_go_on_empty_give_one_panel(rows):
    panel = lfpt.read(rows, **OPTIONS)
    assert identity(panel) == identity(PANEL)
    assert (list(panel.grid), panel.absorbing) == ([0, 1, 2, 3], (2,))
    assert observations(panel) == list(ROWS[~AFTER].iloc[:, :3].itertuples(index=False, name=None))
    np.testing.assert_allclose(panel.x.mean(), 0, atol=1e-12)
    assert not any("replicates" in note for note in panel.notes)


def test_the_repeats_are_counted_and_their_times_do_not_free_the_grid():
    assert "Left out 4 rows that only repeated" in repr(PANEL)
    assert "Absorbing  dead (3 subjects)" in repr(PANEL)
    panel = lfpt.read(table({"a": "wi" + "d" * 200, "b": "iw"}), **OPTIONS)
    assert (list(panel.grid), panel.has_free_grid) == ([0, 1, 2], False)


def test_the_option_is_part_of_a_runs_identity_under_a_key_that_every_checkpoint_has():
    plain = identity(lfpt.read(ROWS[~AFTER], **OPTIONS | {"absorbing": None}))
    assert plain["data"] != identity(PANEL)["data"]
    assert identity(PANEL).keys() - plain.keys() == {"absorbing levels"}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            "a,3,ill\na,0,well\na,2,dead",
            "'ill' in line 2, but subject 'a' .* 'dead' at an earlier time, in line 4",
        ),
        ("a,0,well\na,2,dead\na,2,ill", "'ill' in line 4, .* at the same time, in line 3"),
        ("a,0,ill\na,1,well\na,2,dead", "'dead' in line 4, .* level 'well' at an earlier time, in line 3"),
    ],
)
def test_a_row_at_another_level_after_absorption_is_refused_by_line(tmp_path, lines, message):
    (tmp_path / "rows.csv").write_text(HEADER + lines)
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.read(
            tmp_path / "rows.csv", levels=LEVELS, absorbing=["dead", "well"] if "a,1" in lines else "dead"
        )


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"absorbing": "died"}, "names 'died', which is not among the levels 'well', 'ill', 'dead'"),
        (ROWS, {"absorbing": LEVELS}, "names every level"),
        (ROWS, {"absorbing": {"dead": 1}}, "must be a level"),
        (ROWS, {"absorbing": [["dead"]]}, "must be a level"),
        (ROWS, {"trials": "dose"}, "does not go with trials="),
        (table({"a": "dd", "b": "d"}), {}, "nobody is at risk"),
        (table({"a": "ddd", "b": "w", "c": "i"}), {}, "two times or more"),
    ],
)
def test_impossible_requests_are_named(rows, options, message):
    assert message in refusal(rows, **OPTIONS | options)


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}])
def test_ids_that_start_again_in_each_site_are_named_as_the_cause(options):
    other = table(dict(zip("abcde", ["wwwww", "iiw", "wd", "wi", "iiid"], strict=True)))
    rows, options = pd.concat([ROWS.assign(site="x"), other.assign(site="y")]), OPTIONS | options
    way_out = followed(refusal(rows.drop(columns="dose"), **options | {"covariates": None}), "subject")
    assert len(lfpt.read(rows, **options, **way_out).subjects) == 10


def test_an_absorbed_row_takes_the_last_living_covariates_that_it_lacks():
    rows = ROWS[ROWS["subject"] != "d"]
    rows = rows.assign(dose=rows["dose"].mask(rows["response"] == "dead"))
    panel = lfpt.read(rows, **OPTIONS)
    assert list(panel.design.table["dose"]) == list(rows[~AFTER[rows.index]]["dose"].ffill())
    assert "Gave the subject's last 'dose' to 2 absorbed rows without one." in panel.notes
    assert "nothing in row 14" in refusal(
        ROWS.assign(dose=ROWS["dose"].mask(ROWS["response"] == "dead")), **OPTIONS
    )


@pytest.mark.parametrize(
    ("labels", "options", "levels", "places"),
    [
        ([1, 2, 3], {"absorbing": "3.0"}, (1, 2, 3), (2,)),
        ([2, 1, 0], {"absorbing": 0}, (0, 1, 2), (0,)),
        ([1, 3, 2], {"absorbing": np.int64(2)}, (1, 2, 3), (1,)),
        ([False, False, True], {"absorbing": 1}, (False, True), (1,)),
        (["1 - Well", "2 - Ill", "3 - Dead"], {"absorbing": 3}, ("1 - Well", "2 - Ill", "3 - Dead"), (2,)),
        (LEVELS, {"absorbing": ["DEAD", "home"], "levels": ["home", *LEVELS]}, ("home", *LEVELS), (0, 3)),
        (["alive", "alive", "dead"], {"absorbing": "dead"}, ("alive", "dead"), (1,)),
        (["no", "yes", "dead"], {"absorbing": "dead"}, ("no", "yes", "dead"), (2,)),
        ([2, 1, "Died"], {"absorbing": "died"}, (1, 2, "Died"), (2,)),
        ([1, 2, 99], {"absorbing": 99}, (1, 2, 99), (2,)),
        ([1, 2, -9], {"absorbing": -9}, (-9, 1, 2), (0,)),
    ],
)
def test_a_level_is_found_by_its_label_and_need_not_fit_in_with_the_rest(labels, options, levels, places):
    panel = lfpt.read(table(labels=labels), **options)
    assert (panel.levels, panel.absorbing) == (levels, places)
    assert np.isin(panel.level, places).sum() == 3


def test_a_label_that_is_put_last_is_noted_and_the_others_order_is_never_guessed():
    rows = table(labels=[1, 2, "dead"])
    (note,) = hints(rows, "highest", absorbing="dead")
    assert lfpt.read(rows, absorbing="dead", **followed(note, "levels")).absorbing == (0,)
    assert 'levels=["dead", "ill", "well"]' in refusal(ROWS, absorbing="dead")
    assert "missing=[-99]" in refusal(pd.concat([rows, rows.head(1).assign(response=-99)]), absorbing="dead")


@pytest.mark.parametrize(
    "options", [{"absorbing": 9}, {"absorbing": "dead"}, {"absorbing": "Dead", "levels": [1, 2, 9]}]
)
def test_value_labels_and_their_codes_both_name_a_level(tmp_path, options):
    labels = {"response": {1: "Well", 2: "Ill", 9: "Dead"}}
    table(labels=[1, 2, 9]).to_stata(tmp_path / "rows.dta", value_labels=labels)
    panel = lfpt.read(tmp_path / "rows.dta", **options)
    assert (panel.absorbing, list(panel.level)) == ((2,), list(PANEL.level))


def test_a_wide_file_is_read_alike_on_the_command_line(tmp_path):
    ROWS.pivot(index="subject", columns="time", values="response").add_prefix("week").to_csv(
        tmp_path / "w.csv"
    )
    flags = ["--wide", "week*", "--levels", "well,ill,dead", "--absorbing", "dead"]
    shown = CliRunner().invoke(app, ["describe", str(tmp_path / "w.csv"), *flags]).stdout
    assert shown.splitlines()[:5] == repr(PANEL).splitlines()[:5]


def test_a_panel_takes_the_option_again_only_if_it_is_the_same():
    assert fitting._panel(PANEL, {"absorbing": ["Dead"], "cluster": None}) is PANEL
    for option in "ill", ["ill", "dead"]:
        with pytest.raises(lfpt.DataError, match="Give 'absorbing'"):
            fitting._panel(PANEL, {"absorbing": option})


@pytest.mark.parametrize("form", [lambda rows: rows, stopped])
def test_a_level_that_nobody_leaves_gets_a_note_that_can_be_followed(form):
    rows = form(ward(np.random.default_rng(0)))
    (note,) = hints(rows)
    assert "absorbing=2," in note
    assert not hints(rows, absorbing=2)


def test_ordinary_data_get_no_such_note():
    generator = np.random.default_rng(0)
    for seed in range(40):
        assert not hints(study(2 + seed % 4, 3 + seed // 2, seed=seed), levels=range(5))
    # A top level that only the last of three loosely timed visits reaches.
    rows = ward(generator, 200, 0, 3)
    rows.loc[(rows["time"] == 2) & (rows["response"] == 1), "response"] = 2
    assert not hints(rows.assign(time=rows["time"] + generator.random(len(rows)) / 2))


def test_rows_made_at_changes_get_a_note_and_irregular_visits_do_not():
    generator = np.random.default_rng(0)
    rows = ward(generator, 100, 0, 20)
    rows["time"] = rows["time"] + generator.random(len(rows)) / 2
    assert hints(rows[rows.groupby("subject")["response"].diff() != 0], "not visits")
    assert not hints(rows, "not visits")
    assert not hints(rows.assign(response=generator.integers(0, 7, len(rows))), "not visits")


def test_a_history_ends_as_the_fitted_rows_do():
    rows = table({"new": "widd", "a": "wiiddd", "c": "wwiwdd"}).query("subject == 'new' or time > 3")
    rows.loc[rows["response"] == "dead", "dose"] = np.nan
    past = read_history(PANEL, rows)
    assert list(zip(past.rows.ids, past.rows.time, past.level, strict=True)) == [
        ("new", 0, 0),
        ("new", 1, 1),
        ("new", 2, 2),
        ("c", 4, 2),
    ]
    np.testing.assert_allclose(past.rows.x[2:], [past.rows.x[1], PANEL.x[PANEL.subject == 2][-1]])
    assert not len(read_history(PANEL, ROWS[AFTER]).level)

    found, _ = rows_to_predict(PANEL, rows, past)
    np.testing.assert_allclose(found.x[3:6], [past.rows.x[2], PANEL.x[3], PANEL.x[3]])
    with pytest.raises(lfpt.DataError, match="'dose' has nothing in row 2"):
        rows_to_predict(PANEL, rows, None)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (table({"new": "wdi"}), "'ill' in row 2, but subject 'new'"),
        (table({"a": "wiidw"}).tail(1), "'well' in row 0, but the fit has subject 'a' at 'dead' at time 3"),
        (table({"c": "wd"}).tail(1), "'dead' in row 0, but the fit has subject 'c' at 'well' at time 3"),
    ],
)
def test_a_history_that_leaves_an_absorbing_level_is_refused(rows, message):
    with pytest.raises(lfpt.DataError, match=message):
        read_history(PANEL, rows)
