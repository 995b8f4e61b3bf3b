import numpy as np
import pandas as pd
import pyreadstat
import pytest

import lfpt
from tests.tables import followed, observations, refusal

ROWS = pd.DataFrame(
    {
        "subject": np.repeat(range(1, 7), 3),
        "time": [0, 4, 12] * 6,
        "response": np.random.default_rng(0).integers(0, 2, 18),
    }
)
CLEAN = observations(lfpt.read(ROWS))
DATED = ROWS.assign(time=[f"2024-02-{10 + day} 08:00:00" for day in ROWS["time"]])
ADAM = ROWS.set_axis(["USUBJID", "AVISITN", "AVAL"], axis=1)
ADAM_ROLES = {"subject": "USUBJID", "time": "AVISITN", "response": "AVAL"}


@pytest.mark.parametrize("name", ["PARAMCD", "QSTESTCD", "paramn"])
def test_cdisc_parameters_are_pooled_only_on_request(name):
    rows = pd.concat([ADAM.assign(**{name: "ITCH"}), ADAM.assign(**{name: "SLEEP"}, AVAL=1)])
    assert (
        observations(lfpt.read(rows, **ADAM_ROLES, **followed(refusal(rows, **ADAM_ROLES), "where"))) == CLEAN
    )
    for options in {"where": {name: ["ITCH", "SLEEP"]}}, {"covariates": name}:
        assert len(lfpt.read(rows, **ADAM_ROLES, **options).level) == 36


def test_a_parameter_or_a_level_that_only_its_unicode_form_tells_apart_is_one():
    rows = ADAM.assign(PARAMCD=["\u00e9"] * 17 + ["e\u0301"], arm=["e\u0301"] + ["\u00e9"] * 8 + ["z"] * 9)
    assert lfpt.read(rows, **ADAM_ROLES, covariates="arm").design.levels("arm") == ["z", "\u00e9"]


def test_cdisc_derived_rows_are_pointed_out():
    rows = pd.concat([ADAM.assign(DTYPE=""), ADAM.tail(2).assign(DTYPE="LOCF", AVISITN=[16, 20])])
    (note,) = lfpt.read(rows, **ADAM_ROLES).notes
    assert "2 responses as derived, not observed ('LOCF')" in note
    assert observations(lfpt.read(rows, **ADAM_ROLES, **followed(note, "where"))) == CLEAN


def test_codes_that_are_fitted_as_a_number_are_pointed_out(tmp_path, read_text):
    rows = ROWS.assign(unit=np.repeat(["701", "702", "705"], 6))
    pyreadstat.write_xport(rows, tmp_path / "rows.xpt")
    for panel in (
        lfpt.read(tmp_path / "rows.xpt", covariates="unit"),
        read_text(rows.to_csv().replace(",70", ",00"), covariates="unit"),
        read_text(rows.rename(columns={"unit": "SITEID"}).to_csv(), covariates="SITEID"),
    ):
        assert f"write C({panel.design.settable[0]})" in panel.notes[0]
    assert lfpt.read(tmp_path / "rows.xpt", covariates="C(unit)").x.shape[1] == 2
    assert (
        read_text(rows.to_csv(), covariates="unit").notes
        == lfpt.read(rows.astype(str), covariates="unit").notes
        == ()
    )


def redcap(labels=False, arms=2):
    """Six records with an enrolment, three visits, and a repeating form."""
    names = {-1: "Enrolment", 0: "Baseline", 4: "Week 4", 12: "Week 12"}
    first, repeats = ROWS[ROWS["time"] == 0], ROWS[ROWS["time"] == 4]
    rows = pd.concat(
        [
            first.assign(time=-1, response=None, age=30 + first["subject"] ** 2),
            ROWS,
            *(repeats.assign(response=None, form="medication", instance=k) for k in (1, 2)),
        ]
    ).sort_values("subject", kind="stable")
    events = zip(rows["time"].map(names), 1 + rows["subject"] % arms, strict=True)
    rows["time"] = [
        f"{name} (Arm {arm}: Drug (dose {arm}))" if labels else f"{name.lower().replace(' ', '_')}_arm_{arm}"
        for name, arm in events
    ]
    own = ["Event Name", "Repeat Instrument"] if labels else ["redcap_event_name", "redcap_repeat_instrument"]
    return rows.rename(columns={"time": own[0], "form": own[1]}), own[0]


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("arms", [1, 2])
def test_redcap_events_are_times_and_a_records_one_value_is_carried(read_text, labels, arms):
    rows, time = redcap(labels, arms)
    options = {"time": time, "covariates": "age" + " + redcap_arm" * (arms > 1)}
    panel = read_text(rows.to_csv(index=False), **options, **followed(refusal(rows, **options), "carry"))
    assert observations(panel) == CLEAN
    assert list(panel.design.table["age"]) == list(30 + ROWS["subject"] ** 2)
    assert any("visits that hold no response" in note and "nrolment" in note for note in panel.notes)
    if arms > 1:
        assert list(panel.design.table["redcap_arm"][::3]) == ["arm 2", "arm 1"] * 3


def test_redcap_events_are_listed_and_chosen_with_or_without_their_arms():
    rows, time = redcap()
    short = {"baseline": 0, "week_4": 4, "week_12": 12}
    for visits in short, {f"{name}_arm_{arm}": x for name, x in short.items() for arm in (1, 2)}:
        assert observations(lfpt.read(rows, time=time, visits=visits)) == CLEAN
        assert observations(lfpt.read(rows, time=time, where={time: list(visits)})) == CLEAN
    assert "'enrolment'" in refusal(rows, time=time, origin="subject")


def test_blanks_on_redcaps_repeating_forms_are_not_taken_for_answers_in_silence():
    rows, time = redcap()
    options = {"time": time, "blank": {"response": 0}, "missing": {time: "enrolment"}}
    (note,) = [note for note in lfpt.read(rows, **options).notes if "several forms" in note]
    assert observations(lfpt.read(rows, **options, **followed(note, "where"))) == CLEAN


QUALTRICS = {
    "header": ["StartDate", "Status", "ResponseId", "Q1", "pid"],
    "questions": ["Start Date", "Response Type", "Response ID", "Rested,\nor not?", "pid"],
    "german": ["Startdatum", "Beantwortungstyp", "Beantwortungs-ID", "Ausgeruht?", "pid"],
    "imports": ['{"ImportId":"startDate","timeZone":"Europe/London"}', *['{"ImportId":"x"}'] * 4],
}
QUALTRICS_ROLES = {"subject": "pid", "time": "StartDate", "response": "Q1"}
ANSWERS = [[time, 0, f"R_{k}", response, who] for k, (who, time, response) in enumerate(DATED.to_numpy())]


@pytest.mark.parametrize("above", [["questions", "imports"], ["questions"], ["german"], ["imports"], []])
def test_qualtrics_rows_under_the_header_are_skipped(tmp_path, read_text, above):
    rows = pd.DataFrame([*map(QUALTRICS.get, above), *ANSWERS], columns=QUALTRICS["header"])
    rows.to_excel(tmp_path / "rows.xlsx", index=False)
    for panel in (
        read_text(rows.to_csv(index=False, sep="\t"), "utf-16", **QUALTRICS_ROLES),
        read_text(rows.to_csv(index=False), **QUALTRICS_ROLES),
        lfpt.read(pd.read_csv(tmp_path / "rows.csv"), **QUALTRICS_ROLES),
        lfpt.read(tmp_path / "rows.xlsx", **QUALTRICS_ROLES),
    ):
        assert observations(panel) == observations(lfpt.read(DATED))
        assert ["Qualtrics" in note for note in panel.notes] == [True] * bool(above)


@pytest.mark.parametrize(("subject", "time"), [("V4", "V8"), ("ExternalDataReference", "StartDate")])
def test_qualtrics_legacy_columns_go_by_either_name(read_text, subject, time):
    text = ",".join(f"V{k}" for k in range(1, 11)) + ",Q1\nResponseID,ResponseSet,Name,ExternalDataReference,"
    text += "EmailAddress,IPAddress,Status,StartDate,EndDate,Finished,Rested?\n"
    text += "".join(
        f"R_1,Default,,{who},,,0,{when},{when},1,{answer}\n" for who, when, answer in DATED.to_numpy()
    )
    assert observations(read_text(text, subject=subject, time=time, response="Q1")) == observations(
        lfpt.read(DATED)
    )


@pytest.mark.parametrize("who", [1, None])
def test_qualtrics_previews_are_pointed_out(who):
    rows = pd.DataFrame([["2024-02-09 08:00:00", 1, "R_x", 1, who], *ANSWERS], columns=QUALTRICS["header"])
    message = lfpt.read(rows, **QUALTRICS_ROLES).notes[0] if who else refusal(rows, **QUALTRICS_ROLES)
    assert len(lfpt.read(rows, **QUALTRICS_ROLES, **followed(message, "where")).level) == 18


def test_surveymonkeys_second_row_is_skipped_and_names_a_matrixs_items(read_text):
    text = "Respondent ID,Collector ID,time,subject,How often,\n,,,Open-Ended Response,Tired,Tense\n"
    text += "".join(f"1,2,{time},{who},{answer},{answer}\n" for who, time, answer in ROWS.to_numpy())
    for name in "How often", "Tired", "Tense":
        assert observations(read_text(text, response=name)) == CLEAN


def test_m_path_lines_may_be_short_and_a_time_of_0_is_none(read_text):
    text = "connectionId;sentBeepId;timeStampStart;calm_multipleChoice_string;note\n5;1;0\n"
    text += '5;2;1709633219;"""No""";\n5;3;1709651098;"""Yes"""\n'
    panel = read_text(
        text, subject="connectionId", time="timeStampStart", response="calm_multipleChoice_string"
    )
    assert observations(panel) == [(5, 1709633219, "No"), (5, 1709651098, "Yes")]
    assert len(panel.times) == 2
    assert "2 short lines" in panel.notes[0]


def test_short_lines_of_another_writer_pass_only_if_they_are_its_habit(read_text):
    text = "subject,time,response,note\n1,0,1,ill\n1,1,0\n1,2,1\n1,3\n"
    assert observations(read_text(text)) == [(1, 0, 1), (1, 1, 0), (1, 2, 1)]
    assert len(read_text(text + "1,4,1,\n" + "2,0,1\n" * 7).level) == 11
    for damaged in text + "1,4,1,\n", text + "1,4,ill\n", text.replace(",", " "):
        with pytest.raises(lfpt.DataError, match="Line 3"):
            read_text(damaged)
