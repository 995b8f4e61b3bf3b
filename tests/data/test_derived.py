import numpy as np
import pandas as pd
import pytest

import lfpt
from tests.data.diaries import HOUR, assert_columns, columns, diary, earlier, lag, mean, with_gaps
from tests.tables import refusal

ROWS = diary(3)
STRESS = ROWS["stress"]
WITHIN = STRESS - mean(ROWS, STRESS)
EVERYTHING = (
    "within(stress) + between(stress) + lag(stress) * sex + lag(response) + weekday(time) + hour(time)"
)
PANEL = lfpt.read(ROWS, covariates=EVERYTHING)


def test_means_and_lags_are_those_of_all_rows_and_are_named_as_typed():
    expected = {
        "within( stress )": WITHIN,
        "between(stress)": mean(ROWS, STRESS),
        "lag(within(stress))": lag(ROWS, WITHIN),
        'lag(alone, within="13h")': lag(ROWS, ROWS["alone"], 13 * HOUR),
        "lag(lag(stress))": lag(ROWS, lag(ROWS, STRESS)),
        "I(within(stress)**2)": WITHIN**2,
        "within(log(stress))": np.log(STRESS) - mean(ROWS, np.log(STRESS)),
        'between(place == "out")': mean(ROWS, 1.0 * (ROWS["place"] == "out")),
    }
    found = columns(lfpt.read(ROWS, covariates=" + ".join(expected)))
    assert list(found)[: len(expected)] == list(expected)
    assert_columns(found, expected)


def test_a_row_with_no_lag_has_the_mean_of_the_lags_columns_and_columns_of_its_own():
    panel = lfpt.read(ROWS, covariates="lag(stress) * sex + lag(place)")
    found, previous, is_male = columns(panel), lag(ROWS, STRESS), ROWS["sex"] == "m"
    absent = previous.isna()
    usual = mean(ROWS, STRESS) - mean(ROWS, STRESS)[found.index][absent].mean()
    assert_columns(
        found,
        {
            "lag(stress)": previous.fillna(previous[found.index].mean()),
            "lag(stress):sex[T.m]": previous.fillna(previous[found.index].quantile(0.5, "lower")) * is_male,
            "lag(place)[T.out]": lag(ROWS, ROWS["place"] == "out"),
            "no lag(stress)": absent,
            "no lag(stress):usual": absent * usual,
            "no lag(stress):sex[T.m]": absent * is_male,
        },
    )
    assert "no lag(place)" not in found
    assert f"{absent[found.index].sum()} of {len(found)} rows have no lag(stress) or lag(place)" in str(panel)


@pytest.mark.parametrize(("n_levels", "name"), [(2, "response"), (2, "mood"), (3, "mood")])
def test_the_response_is_lagged_on_its_past_alone(n_levels, name):
    rows = diary(n_levels)
    panel = lfpt.read(rows.rename(columns={"response": "mood"}), response="mood", covariates=f"lag({name})")
    previous = lag(rows, rows["response"])
    top = f"lag({name})" + "[T.2]" * (n_levels > 2)
    usual = previous.isna() * earlier(rows, rows["response"], n_levels)
    is_top = (previous == n_levels - 1).where(previous.notna())
    assert_columns(columns(panel), {top: is_top, f"no lag({name}):usual": usual})


def test_variants_give_the_fitted_rows_back_and_the_other_lags_follow():
    design, feedback = PANEL.design, PANEL.design.feedback
    has_lag, rows = feedback.previous >= 0, np.arange(len(PANEL.x))
    x, rise = feedback.variants(design.table, PANEL.time, has_lag)
    own = x[rows, design.schedule.level[feedback.previous]]
    np.testing.assert_allclose(
        own + rise * feedback.earlier(feedback.total, feedback.count)[:, None], PANEL.x, atol=1e-9
    )
    assert np.ptp(x[~has_lag], axis=1).max() == 0 == np.abs(rise[has_lag]).max()
    for state in True, False:
        found = columns(
            PANEL, feedback.variants(design.table, PANEL.time, np.full(len(rows), state))[0][:, 1]
        )
        np.testing.assert_allclose(
            found.filter(regex=r"no lag\(\w+\)$")[has_lag != state], 1 - state, atol=1e-9
        )
    assert feedback.is_set({"lag( response )": 1})
    assert not feedback.is_set({"stress": 1})


def test_a_held_out_response_is_no_lag():
    panel = lfpt.read(rows := diary(), covariates="lag(response)")
    held = np.arange(len(panel.x)) % 4 == 1
    hidden = rows["response"].mask(rows.index.isin(panel.row[held]))
    absent = lag(rows, hidden).isna()
    expected = {
        "lag(response)": lag(rows, hidden),
        "no lag(response):usual": absent * earlier(rows, hidden, 2),
    }
    assert_columns(columns(part := panel._without(held)), expected | {"no lag(response)": absent})
    assert list(part.row) == list(panel.row[~held])


def test_rows_at_one_time_do_not_lag_on_each_other_and_lend_only_what_they_agree_on():
    rows = pd.DataFrame({"subject": 1, "time": [0, 0, 1, 1, 2, 3, 4], "x": [5, 5, 1, 2, 3, 4, 9]})
    design = lfpt.read(rows.assign(response=[0, 1, 0, 1, 0, 1, 1]), covariates="lag(x)").design
    found = design.derivation.fitted["lag(x)"].values
    np.testing.assert_equal(found, [np.nan, np.nan, 5, 5, np.nan, 3, 4])


def test_a_gap_that_equals_the_bound_is_within_it():
    times = pd.date_range("2024-01-01 08:07", periods=40, freq="10min")
    rows = pd.DataFrame({"subject": 1, "time": times, "response": np.arange(40) // 3 % 2})
    assert (
        lfpt.read(rows, covariates='lag(response, within="10min")').design.feedback.previous[1:] >= 0
    ).all()


@pytest.mark.parametrize("options", [{}, {"origin": "subject"}])
@pytest.mark.parametrize("name", ["time", "sent"])
def test_days_and_hours_are_those_of_the_datas_zone(name, options):
    local = ROWS["time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
    rows = ROWS.assign(time=local.dt.tz_convert("UTC"), sent=local.dt.tz_convert("UTC"))
    panel = lfpt.read(rows, covariates=f"weekday({name}) + hour({name})", zone="Europe/Paris", **options)
    angle = 2 * np.pi * (local.dt.hour + local.dt.minute / 60) / 24
    expected = {f"weekday({name})[T.Sunday]": local.dt.day_of_week == 6, f"hour({name})[cos1]": np.cos(angle)}
    assert_columns(columns(panel), expected | {f"hour({name})[sin2]": np.sin(2 * angle)}, atol=1e-7)
    assert panel.design.levels(f"weekday({name})") == ["Monday", "Friday", "Saturday", "Sunday"]


def test_what_comes_from_time_moves_with_it_unless_it_is_set():
    design, times = PANEL.design, np.full(len(PANEL.x), PANEL.clock.numbers("2024-03-30 06:00", "")[0])
    found = columns(PANEL, design.matrix(design.table, times))
    np.testing.assert_allclose(found[["weekday(time)[T.Saturday]", "hour(time)[sin1]"]], 1, atol=1e-9)
    table = design.with_setting(design.table, "at=", {"weekday(time)": "Sunday", "hour(time)": 18})
    found = columns(PANEL, design.matrix(table, times))
    np.testing.assert_allclose(found[["weekday(time)[T.Sunday]", "hour(time)[sin1]"]] * [1, -1], 1, atol=1e-9)
    # Nobody answered on a Wednesday.
    found = columns(PANEL, design.matrix(design.table, times + 4)).filter(like="weekday")
    np.testing.assert_allclose(found, columns(PANEL).filter(like="weekday"), atol=1e-9)


def test_waves_that_the_prompts_cannot_tell_apart_are_left_out():
    rows = ROWS[ROWS["time"].dt.hour < 15]
    names = lfpt.read(
        rows.assign(time=rows["time"].dt.floor("h")), covariates="hour(time)"
    ).design.columns.names
    assert len(names) == 2


def test_a_raw_covariate_is_set_on_every_row_and_a_derived_one_by_its_name():
    def at(setting):
        design = PANEL.design
        return columns(PANEL, design.matrix(design.with_setting(design.table, "at=", setting), PANEL.time))

    found = at({"stress": 3, "sex": "m"})[["within(stress)", "between(stress)", "lag(stress):sex[T.m]"]]
    np.testing.assert_allclose(found, np.broadcast_to([0, 3, 3], found.shape), atol=1e-9)
    found = at({"within( `stress` )": 1, "lag(response)": 2})
    np.testing.assert_allclose(found[["within(stress)", "lag(response)[T.2]"]], 1, atol=1e-9)
    np.testing.assert_allclose(found["between(stress)"], columns(PANEL)["between(stress)"])
    assert set(PANEL.design.settable) == {*EVERYTHING.replace("*", "+").split(" + ")}
    with pytest.raises(lfpt.DataError, match="no covariate to set"):
        at({"lag(age)": 1})


def test_a_binary_lag_is_set_by_position_or_by_a_word():
    rows = diary()
    design = lfpt.read(
        rows.assign(response=rows["response"].map({0: "no", 1: "yes"})), covariates="lag(response)"
    ).design
    assert design.setting("at=", {"lag(response)": "Yes"})["lag(response)"].item() == 1
    with pytest.raises(lfpt.DataError, match="from 0 to 1"):
        design.setting("at=", {"lag(response)": 2})


def test_columns_may_be_called_as_the_functions_are():
    rows = ROWS.rename(columns={"stress": "lag", "alone": "hour", "place": "weekday", "age": "a b"})
    panel = lfpt.read(rows, covariates="lag + lag(lag) + log(hour) + hour(time) + weekday + between(`a b`)")
    assert_columns(
        columns(panel), {"lag": STRESS, "lag(lag)": lag(ROWS, STRESS), "between(`a b`)": ROWS["age"]}
    )


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_the_order_of_the_rows_changes_nothing(missing):
    rows = with_gaps(pd.concat([ROWS, ROWS[::7].assign(stress=1.0)], ignore_index=True), "stress")
    first, second = (
        lfpt.read(x, covariates=EVERYTHING, missing_covariates=missing)
        for x in (rows, rows.sample(frac=1, random_state=0))
    )
    np.testing.assert_array_equal(first.x, second.x)
    np.testing.assert_array_equal(first.level, second.level)


def test_junk_on_unanswered_rows_is_missing():
    skipped = ROWS["response"].isna()
    junk = ROWS.astype({"stress": object}).assign(place=ROWS["place"].mask(skipped, "asleep"))
    junk.loc[skipped, "stress"], junk["time"] = "-", junk["time"].mask(skipped & (ROWS.index < 30))
    plain = lfpt.read(junk, covariates="stress + place")
    assert plain.design.schedule is None
    np.testing.assert_array_equal(plain.x, lfpt.read(ROWS, covariates="stress + place").x)
    panel, known = lfpt.read(junk, covariates="within(stress) + lag(place)"), STRESS.mask(skipped)
    assert_columns(columns(panel), {"within(stress)": STRESS - mean(ROWS, known)})
    assert panel.design.levels("lag(place)") == ["home", "out", "work"]
    assert "has 'asleep' in row" in str(panel)


def test_counts_of_trials_are_one_row_each():
    rows = ROWS.assign(n=2 + ROWS.index % 3)
    found = columns(lfpt.read(rows, trials="n", covariates="within(stress) + lag(stress)"))
    assert_columns(found, {"within(stress)": WITHIN, "lag(stress)": lag(ROWS, STRESS)})


def test_slopes_join_the_constant_effects():
    own = lfpt.read(ROWS, covariates="age + stress", slopes="stress + place").design.columns
    assert [own.names[k] for k in own.sloped] == ["stress", "place[T.out]", "place[T.work]"]


NUMBERED = ROWS.assign(time=ROWS.groupby("subject").cumcount())


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, "within(age)", "'age' is constant within every subject"),
        (ROWS, "lag(within(age))", "'age' is constant within every subject"),
        (ROWS.assign(stress=WITHIN), "between(stress)", "the same for every subject"),
        (ROWS, "within(place)", 'is a factor.*within.place == "work"'),
        (ROWS.drop_duplicates("subject"), "lag(stress)", "no subject has a row at an earlier time"),
        (ROWS, 'lag(stress, within="1h")', "within 1 hour, and the median gap is 3"),
        (ROWS, 'lag(stress, within="6")', "length of time above zero"),
        (ROWS, "lag(stress, within=0)", "length of time above zero"),
        (ROWS, "lag(stress, within=-1)", "length of time above zero"),
        (ROWS, "lag(stress, within=age)", "length of time above zero"),
        (NUMBERED, 'lag(stress, within="6h")', "must be a number"),
        (ROWS, "lag(stress, 2)", r"lag\(lag\(stress"),
        (NUMBERED, "weekday(time)", "needs dates"),
        (ROWS, "hour(stress)", "needs dates"),
        (ROWS.assign(time=ROWS["time"].dt.floor("D")), "hour(time)", "time of day"),
        (ROWS, "lag(time)", "cannot be taken of the time"),
        (ROWS, "within(lag(stress))", r"Write lag\(within"),
        (ROWS, "within(scale(stress))", r"Put scale\(\) outside"),
        (ROWS, "between(response)", "only a plain lag"),
        (ROWS, "lag(lag(response))", "only a plain lag"),
        (ROWS, 'lag(response) + lag(response, within="1d")', "only one lag"),
        (ROWS, "response + lag(response)", "is the response"),
        (ROWS, "lag(open('x'))", "cannot use"),
        (ROWS, "lag(stress.sum())", "cannot use"),
        (ROWS, "lag(stress, within=print(1))", "cannot use"),
        (ROWS, "lag(**stress)", "cannot use"),
        (ROWS, {"covariates": "lag(response)", "absorbing": 2}, "does not go with absorbing="),
        (ROWS.assign(n=2), {"covariates": "lag(response)", "trials": "n"}, "does not go with trials="),
        (ROWS, {"slopes": "between(stress)"}, "constant within every subject"),
        (ROWS, {"slopes": "bs(stress, df=7)"}, "the limit is 6"),
    ],
)
def test_what_can_say_nothing_or_is_not_supported_is_refused_by_name(rows, options, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.read(rows, **options if isinstance(options, dict) else {"covariates": options})


def test_a_response_that_is_called_something_else_leaves_its_name_to_a_covariate():
    rows = ROWS.rename(columns={"response": "mood", "stress": "response"})
    assert_columns(columns(lfpt.read(rows, response="mood", covariates="response")), {"response": STRESS})
    assert "only a plain lag" in refusal(rows, response="mood", covariates="within(mood)")
