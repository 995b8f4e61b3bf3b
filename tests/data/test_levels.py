import numpy as np
import pandas as pd
import pytest

import lfpt
from benchmarks.cases import DATA
from tests.tables import responses

pytestmark = pytest.mark.versions
NUMBERED = ["10 - Always", "1 - Never", "2 - Sometimes", "3 - Often"]


@pytest.mark.parametrize(
    ("values", "options", "levels", "positions"),
    [
        ([4, 0, 2, 1, 3], {}, (0, 1, 2, 3, 4), [4, 0, 2, 1, 3]),
        ([2, 1], {}, (1, 2), [1, 0]),
        ([2, -2, 1, -1], {}, (-2, -1, 1, 2), [3, 0, 2, 1]),
        ([1, 0.5, 0], {}, (0, 0.5, 1), [2, 1, 0]),
        (["1", "0,5", "0"], {}, (0, 0.5, 1), [2, 1, 0]),
        ([7, 3, 4, 5, 6], {}, (3, 4, 5, 6, 7), [4, 0, 1, 2, 3]),
        (["10", "9", "8"], {}, (8, 9, 10), [2, 1, 0]),
        ([True, False], {}, (False, True), [1, 0]),
        (["TRUE", "false"], {}, ("false", "TRUE"), [1, 0]),
        (["Yes", "no", "yes ", "YES"], {}, ("no", "YES"), [1, 0, 1, 1]),
        (NUMBERED[::-1][:3], {}, tuple(NUMBERED[1:]), [2, 1, 0]),
        (["1 - No", "1 \u2013 No", "\uff12 - Yes"], {}, ("1 - No", "\uff12 - Yes"), [0, 0, 1]),
        (["10. Worst", "9. Bad", "8. Poor"], {}, ("8. Poor", "9. Bad", "10. Worst"), [2, 1, 0]),
        (["OK", "bad "], {"levels": ["bad", "ok", "good"]}, ("bad", "ok", "good"), [1, 0]),
        ([0, 1, 2], {"levels": [2, 1, 0]}, (2, 1, 0), [2, 1, 0]),
        ([0, 0], {"levels": [0, 1]}, (0, 1), [0, 0]),
        (["NA", "EU"], {"levels": ["EU", "NA"]}, ("EU", "NA"), [1, 0]),
        ([0, 1, 99], {"levels": [0, 1, 99]}, (0, 1, 99), [0, 1, 2]),
        (pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"], ordered=True), {}, ("lo", "mid", "hi"), [2, 0]),
    ],
)
def test_levels_keep_their_labels_and_order(values, options, levels, positions):
    panel = responses(values, **options)
    assert repr(panel.levels) == repr(levels)
    assert list(panel.level) == positions


@pytest.mark.parametrize(
    "values",
    [["mild", "severe"], pd.Categorical(["mild", "severe"]), ["2 weeks", "1 month"], ["yes", "no", "maybe"]],
)
def test_text_is_never_sorted_by_alphabet(values):
    with pytest.raises(lfpt.DataError, match=r"order is not known.*levels="):
        responses(values)


@pytest.mark.shared
def test_toenail_needs_its_levels():
    rows = pd.read_csv(DATA / "toenail.csv")
    with pytest.raises(lfpt.DataError, match="levels="):
        lfpt.read(DATA / "toenail.csv")
    panel = lfpt.read(DATA / "toenail.csv", levels=["none or mild", "moderate or severe"])
    assert panel.level.sum() == (rows["response"] == "moderate or severe").sum()


@pytest.mark.parametrize("code", [-99, -9, 999, 99, ".", "N/A", "?", "Don't know", "9 - Refused"])
@pytest.mark.parametrize("scale", [[0, 1], [1, 2, 3, 4, 5]])
def test_a_likely_missing_code_is_refused_until_it_is_declared(scale, code):
    with pytest.raises(lfpt.DataError, match="missing="):
        responses([*scale, code, code])
    panel = responses([*scale, code, code, np.nan], missing=[code])
    assert (panel.levels, list(panel.level)) == (tuple(scale), list(range(len(scale))))
    assert panel.notes == (
        "Left out 1 row with no response.",
        f"Left out 2 rows with the missing code {code!r}.",
    )


def test_a_gap_and_a_level_that_nobody_chose_are_pointed_out():
    assert "The codes 1, 2, 4 have a gap" in responses([1, 2, 4]).notes[0]
    assert responses([1, 2, 4], levels=[1, 2, 3, 4]).notes == ("No response is at level 3.",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [0, 1], "missing": [1]}, "both levels= and missing="),
        ({"missing": [0, 1]}, "holds no response"),
        ({"missing": {"a": 1}}, "missing= must be"),
        ({"levels": range(300)}, "the limit is 256"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        responses([0, 1], **options)


SCALE = ["Never", "Sometimes", "Often", "Always"]
NON_ANSWERS = (
    "Don\u2019t know|I do not know.|DK/NA|Don't know / Not sure|Unsure|No opinion|Can't say|Does not apply"
    "|N/A - I don't drive|Not applicable (no partner)|Prefer not to say|I'd rather not answer|Not asked"
    "|Declined to answer|(VOL) Refused|Not done|Not evaluable|Weiß nicht|Keine Angabe|k.A.|Trifft nicht zu"
    "|Je ne sais pas|Ne se prononce pas|Non concerné|No sabe / No contesta|NS/NC|Prefiero no decirlo|Non so"
    "|Não se aplica|Weet ik niet|n.v.t.|Vet ej|Ved ikke|Ønsker ikke å svare|En osaa sanoa|Nie wiem|Nevím"
    "|Nem tudom|Nu știu|Δεν ξέρω|Затрудняюсь ответить"
)


def ordered(labels, unused=()):
    return pd.Categorical(labels, [*labels, *unused], ordered=True)


@pytest.mark.parametrize("label", NON_ANSWERS.split("|"))
def test_a_non_answer_is_no_level_of_an_ordered_factor(label):
    for labels in [*SCALE, label], [label, *SCALE]:
        with pytest.raises(lfpt.DataError, match="looks like no answer") as error:
            responses(ordered(labels))
        assert f'missing=["{label}"]' in str(error.value)
    assert responses(ordered(labels), missing=[label]).levels == tuple(SCALE)
    assert responses(ordered(SCALE, unused=[label])).levels == tuple(SCALE)


def test_a_non_answer_is_a_level_if_the_user_lists_it():
    labels = [*SCALE, "Don't know"]
    assert responses(ordered(labels), levels=labels).levels == tuple(labels)


def test_a_far_code_is_no_level_of_an_ordered_factor():
    with pytest.raises(lfpt.DataError, match=r"missing=\[99\]"):
        responses(ordered([1, 2, 3, 99]))


def test_value_labels_that_are_non_answers_are_refused_if_used_and_else_dropped(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = dict(enumerate([*SCALE, "I don't know", "Does not apply", "Keine Angabe"], 1))
    rows = pd.DataFrame({"subject": 1, "time": range(6), "response": [1, 2, 3, 4, 5, 6]})
    pyreadstat.write_sav(rows, path := tmp_path / "rows.sav", variable_value_labels={"response": labels})
    with pytest.raises(lfpt.DataError, match=r"""missing=\["I don't know", "Does not apply"\]"""):
        lfpt.read(path)
    panel = lfpt.read(path, missing=["I don't know", "Does not apply"])
    assert (panel.levels, len(panel.level)) == (tuple(SCALE), 4)


@pytest.mark.parametrize(
    "labels",
    [
        ["Disagree", "Not sure", "Agree"],
        ["Not sure", "Fairly sure", "Very sure"],
        ["Does not apply", "Applies somewhat", "Applies fully"],
        ["Trifft nicht zu", "Trifft eher zu", "Trifft voll zu"],
        ["No response", "Partial response", "Complete response"],
        ["Declined", "Stable", "Improved"],
        ["Never / not applicable", "Once", "More often"],
        ["None", "Not at all bad", "No change"],
    ],
)
def test_a_level_that_resembles_a_non_answer_is_kept(labels):
    coded = [f"{code} - {label}" for code, label in enumerate(labels)]
    for panel, expected in (responses(ordered(labels)), labels), (responses(coded[::-1]), coded):
        assert (panel.levels, panel.notes) == (tuple(expected), ())


def test_a_non_answer_in_the_middle_of_an_ordered_factor_is_kept_with_a_note():
    panel = responses(ordered(["No", "Don't know", "Yes"]))
    assert (len(panel.levels), "is kept as a level" in panel.notes[0]) == (3, True)


def test_a_checkbox_is_ordered():
    assert responses(["Checked", "Unchecked"]).levels == ("Unchecked", "Checked")
