import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lfpt
from lfpt.api import fitting
from lfpt.cli import app
from lfpt.data.folds import fold_column, make_folds
from lfpt.data.rows import read_history, rows_to_predict
from tests.data.test_absorbing import identity
from tests.tables import followed, refusal

# Six schools of two classes of two pupils. Classes are numbered within a school, and rooms across all.
PUPIL = np.repeat(np.arange(24), 2)
ROWS = pd.DataFrame(
    {
        "subject": PUPIL,
        "time": np.tile([0, 1], 24),
        "response": np.random.default_rng(0).integers(0, 2, 48),
        "school": np.array(list("ABCDEF"))[PUPIL // 4],
        "class": PUPIL // 2 % 2 + 1,
        "room": PUPIL // 2 + 101,
    }
)
NESTED = ["school", "class"]
PANEL = lfpt.read(ROWS, cluster=NESTED)


def changed(column, row, value):
    return ROWS.assign(
        **{column: ROWS[column].astype(object).mask(ROWS.index.isin(np.atleast_1d(row)), value)}
    )


def clusters_of(panel, history=None, **columns):
    past = None if history is None else read_history(panel, history)
    return rows_to_predict(panel, pd.DataFrame(columns).assign(time=2), past)[0].cluster.tolist()


def test_inner_labels_may_start_again_in_each_outer_cluster():
    pupil = np.arange(24)
    assert (PANEL.clusters.member == np.column_stack([pupil // 4, 6 + pupil // 2])).all()
    assert PANEL.clusters.names[5:9] == [
        "school F",
        "school A, class 1",
        "school A, class 2",
        "school B, class 1",
    ]
    assert "Clusters   6 in 'school', holding 12 in 'class'" in repr(PANEL)
    assert ["'class' recur in more than one 'school'" in note for note in PANEL.notes] == [True]
    rooms = lfpt.read(ROWS.sample(frac=1, random_state=0), cluster=["SCHOOL", "room"])
    assert (identity(rooms), rooms.notes) == (identity(PANEL), ())
    others = [identity(lfpt.read(ROWS, cluster=x))["data"] for x in (None, "school", "room", NESTED)]
    assert len(set(others)) == 4


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"cluster": "site"}, "no column 'site' for the cluster"),
        (ROWS, {"cluster": {"school", "class"}}, "must be a column, or a list"),
        (
            ROWS,
            {"cluster": "school", "where": {"school": "B"}},
            "is 'B' in every answered row, and one cluster",
        ),
        (changed("school", 3, "B"), {}, "Subject 1 is in two clusters of 'school': 'A', 'B' (rows 2 and 3)"),
        (changed("class", 3, 2), {}, "Subject 1 is in two clusters of 'class': 1, 2 (rows 2 and 3)"),
        (changed("school", 5, "NA"), {}, "'NA' in row 5. Every answered row needs a cluster"),
        (changed("class", [4, 5], -99), {"missing": -99}, "No row has it for 1 subject ('2')"),
        (
            ROWS.assign(desk=PUPIL % 2),
            {"cluster": [*NESTED, "desk"]},
            "Each cluster of 'desk' has one subject",
        ),
        (ROWS.assign(head=PUPIL // 4), {"cluster": ["school", "head"]}, "Leave one of them out"),
        (ROWS, {"cluster": ["room", "school"]}, 'comes first: cluster=["school", "room"]'),
        (ROWS, {"cluster": ["school", "School"]}, "names 'school' twice"),
        (ROWS, {"covariates": "C(school)"}, "'school' is both the cluster and a covariate"),
        *((ROWS, {"cluster": role}, f"is the {role}, so") for role in ("subject", "time", "response")),
    ],
)
def test_impossible_requests_are_named(rows, options, message):
    assert message in refusal(rows, **{"cluster": NESTED} | options)


@pytest.mark.parametrize(
    ("rows", "option"), [(ROWS.assign(subject=PUPIL % 4), "subject"), (changed("school", 5, None), "carry")]
)
def test_the_way_out_works(rows, option):
    panel = lfpt.read(rows, cluster=NESTED, **followed(refusal(rows, cluster=NESTED), option))
    assert (panel.clusters.member == PANEL.clusters.member).all()


def test_few_clusters_and_labels_that_look_alike_get_notes():
    notes = lfpt.read(ROWS.head(16).replace("B", "a"), cluster="school").notes
    assert "only 2 clusters" in notes[0]
    assert "look alike, and are different clusters: 'A', 'a'" in notes[1]


def test_rows_without_a_response_and_absorbed_rows_need_no_cluster():
    rows = changed("school", [0, 1, 2], None).assign(response=ROWS["response"].mask(ROWS.index < 5))
    rows.loc[5, "response"] = None
    assert lfpt.read(rows, cluster=NESTED).clusters.member[:3].tolist() == [[-1, -1], [0, 6], [0, 7]]
    rows = changed("school", 1, None).assign(response=ROWS["time"])
    assert (lfpt.read(rows, cluster=NESTED, absorbing=1).clusters.member == PANEL.clusters.member).all()


def test_a_wide_file_and_value_labels_are_read_alike(tmp_path):
    wide = ROWS.pivot(index=["subject", *NESTED], columns="time", values="response").reset_index()
    assert identity(lfpt.read(wide, wide="*", cluster=NESTED)) == identity(PANEL)
    folds = fold_column(wide, PANEL, "school", {"wide": "*"})
    assert list(folds) == list(ROWS["school"])
    coded = ROWS.assign(school=PUPIL // 4).rename(columns={"class": "form"})
    coded.to_stata(tmp_path / "rows.dta", value_labels={"school": dict(enumerate("ABCDEF"))})
    assert list(lfpt.read(tmp_path / "rows.dta", cluster="school").clusters.labels[0]) == list("ABCDEF")


def test_the_flag_and_a_panel_take_the_columns(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv")
    shown = CliRunner().invoke(app, ["describe", str(tmp_path / "rows.csv"), "--cluster", "school,class"])
    assert shown.stdout.strip() == repr(PANEL)
    assert fitting._panel(PANEL, {"cluster": NESTED}) is PANEL
    with pytest.raises(lfpt.DataError, match="Give 'cluster'"):
        fitting._panel(PANEL, {"cluster": "school"})


def test_a_later_row_is_in_its_subjects_clusters_or_in_those_that_it_names():
    assert clusters_of(PANEL, subject=[5, 99, None]) == [[1, 8], [-1, -1], [-1, -1]]
    named = {"subject": [5, 96, 97, 98, 98, None], "school": [None, "B", "Z", "C", None, "A"]}
    found = clusters_of(PANEL, **named, **{"class": [1, 3, 1, None, 2, None]})
    assert found == [[1, 8], [1, -1], [-1, -1], [2, 11], [2, 11], [0, -1]]
    history = ROWS.tail(2).assign(subject=99)
    assert read_history(PANEL, history).rows.cluster.tolist() == [[5, 17]] * 2
    assert clusters_of(PANEL, history, subject=[99]) == [[5, 17]]
    assert clusters_of(lfpt.read(ROWS, cluster=["school", "room"]), subject=[99], room=[103]) == [[1, 8]]
    with pytest.warns(UserWarning, match="'b' of 'school' is unknown.*like 'B'"):
        assert clusters_of(PANEL, subject=[99], school=["b"]) == [[-1, -1]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"subject": [0, 5], "school": "A"}, "'A' in row 1, but subject '5' is in 'B'"),
        ({"subject": 99, "school": ["A", "Z"]}, "'Z' in row 1, but subject '99' is in 'A'"),
        ({"subject": [99], "class": 1}, "Labels of 'class' start again in each 'school'"),
    ],
)
def test_a_later_row_in_another_cluster_or_an_unclear_one_is_refused(columns, message):
    with pytest.raises(lfpt.DataError, match=message):
        clusters_of(PANEL, **columns)


def test_folds_by_cluster_keep_the_outermost_whole():
    school = ROWS["school"].to_numpy()[PANEL.row]
    held = [set(school[fold.held]) for fold in make_folds(PANEL, "cluster", 3, 0)]
    assert ([*map(len, held)], set.union(*held)) == ([2, 2, 2], set("ABCDEF"))
    assert len(make_folds(PANEL, "cluster", ROWS["school"], 0)) == 6
    with pytest.raises(lfpt.DataError, match="a cluster has one fold; 'A', 'B'"):
        make_folds(PANEL, "cluster", ROWS["class"], 0)
    with pytest.raises(lfpt.DataError, match="needs a fit with clusters"):
        make_folds(lfpt.read(ROWS), "cluster", 3, 0)


def test_the_flags_of_fit_reach_each_item(tmp_path, monkeypatch):
    def fit_items(items, *_):
        ((data, options),) = items.values()
        seen.append(fitting.prepare(data, **fitting.split_options("fit", options)[0]))
        raise lfpt.DataError("Enough.")

    seen = []
    monkeypatch.setattr("lfpt.api.many.fit_items", fit_items)
    ROWS.assign(state=PUPIL % 3 + ROWS["time"]).to_csv(tmp_path / "rows.csv")
    flags = [
        "--responses",
        "state",
        "--absorbing",
        "3",
        "--cluster",
        "school,class",
        "--family",
        "cumulative",
    ]
    CliRunner().invoke(app, ["fit", str(tmp_path / "rows.csv"), "-o", str(tmp_path / "out"), *flags])
    (spec,) = seen
    assert (spec.panel.absorbing, spec.panel.clusters.columns) == ((3,), tuple(NESTED))
    assert spec.model.keywords["family"] == "cumulative"
