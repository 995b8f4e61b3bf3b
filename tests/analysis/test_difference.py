"""The one p-value for whether arms differ."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfpt
from lfpt.analysis.difference import p_brief, p_broad, step_between
from tests.helpers import MOST_ERRORS


def p_value(seed, effect=0.0, third=0.0, subjects=150):
    """Three arms, of which "b" has older subjects, and a fifth of the responses missing."""
    generator = np.random.default_rng(seed)
    subject, time = np.indices((subjects, 6)).reshape(2, -1)
    arm = subject % 3
    age = (generator.normal(size=subjects))[subject] + (arm == 1)
    rise = (effect * (arm == 1) + third * (arm == 2)) * (time / 5 - 0.5)
    logits = 0.5 * age + rise + np.sin(time) + generator.normal(0, 1.5, subjects)[subject]
    rows = {"subject": subject, "time": time, "arm": np.array([*"abc"])[arm], "age": age}
    rows = pd.DataFrame(rows).assign(response=logits > generator.logistic(size=len(time)))
    panel = lfpt.read(rows.sample(frac=0.8, random_state=seed), covariates="age", varying="arm")
    return p_broad(panel, step_between(panel, {"arm": "b"}, {"arm": "a"}))


def test_p_values_are_even_whatever_another_arm_or_a_confounder_does():
    assert stats.kstest([p_value(seed, third=4) for seed in range(100)], "uniform").pvalue > 1e-3


def test_a_difference_that_averages_zero_is_found():
    assert p_value(0, effect=4) < 0.001


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("response", [[0, 0, 0, 0], [0, 1, 0, 1]])
def test_the_least_data_show_no_difference(response):
    rows = pd.DataFrame({"subject": range(4), "time": 0, "response": response, "arm": [0, 1, 0, 1]})
    panel = lfpt.read(rows, covariates="arm", levels=[0, 1])
    assert p_broad(panel, step_between(panel, {"arm": 1}, {"arm": 0})) > 0.04


SUBJECT, TIME = np.indices((240, 5)).reshape(2, -1)
UNEVEN = np.repeat(np.arange(12), [3, 4, 5, 6, 8, 10, 14, 20, 25, 35, 50, 60])[SUBJECT]
# Each row's clusters, and its arm.
DESIGNS = {
    "clinics": ([SUBJECT // 20], SUBJECT // 20 % 2),
    "uneven clinics": ([UNEVEN], UNEVEN % 2),
    "patients in three sites": ([SUBJECT // 80], SUBJECT % 2),
    "patients in many sites": ([SUBJECT // 4], SUBJECT % 2),
    "two classes in each school": ([SUBJECT // 20, SUBJECT // 10], SUBJECT // 10 % 2),
    "schools": ([SUBJECT // 20, SUBJECT // 10], SUBJECT // 20 % 2),
    "stepped wedge": ([SUBJECT // 20], 1 * (TIME > SUBJECT // 20 % 4)),
}


def clustered_p_values(design, size, effect=0.0):
    """Clusters differ in level and in course."""
    (tiers, arm), generator = DESIGNS[design], np.random.default_rng(0)
    names = ["outer", "inner"][: len(tiers)]
    rows = pd.DataFrame(
        {"subject": SUBJECT, "time": TIME, "arm": arm, **dict(zip(names, tiers, strict=True))}
    )
    panel = lfpt.read(rows.assign(response=TIME % 2), varying="arm", cluster=names)
    step, found = step_between(panel, {"arm": 1}, {"arm": 0}), []
    for _ in range(size):
        logits = effect * (arm - 0.5) + generator.normal(0, 1.2, 240)[SUBJECT]
        for tier in tiers:
            logits += (generator.normal(0, 0.8, (60, 1)) + generator.normal(0, 0.5, (60, 5)))[tier, TIME]
        level = 1 * (logits > generator.logistic(size=len(TIME)))
        found.append(p_broad(replace(panel, level=level[panel.row]), step))
    return np.array(found)


def assert_level(p_values):
    for level in 0.05, 0.5:
        error = np.sqrt(level * (1 - level) / len(p_values))
        assert abs(np.mean(p_values < level) - level) < MOST_ERRORS * error


@pytest.mark.parametrize(
    ("design", "size"), [("clinics", 80), *(pytest.param(x, 500, marks=pytest.mark.slow) for x in DESIGNS)]
)
def test_clusters_raise_no_false_alarms(design, size):
    assert_level(clustered_p_values(design, size))


@pytest.mark.parametrize(("design", "effect"), [("clinics", 4), ("patients in three sites", 1.5)])
def test_few_clusters_still_show_a_difference(design, effect):
    assert np.median(clustered_p_values(design, 3, effect)) < 0.01


@pytest.mark.parametrize("size", [40, pytest.param(500, marks=pytest.mark.slow)])
def test_deaths_raise_no_false_alarms_where_one_arm_is_followed_less(size):
    """The sick die first, and a death is known though the visit is missed."""
    generator, found, arm = np.random.default_rng(0), [], SUBJECT % 2
    rows = pd.DataFrame({"subject": SUBJECT, "time": TIME, "arm": arm, "response": TIME // 2})
    panel = lfpt.read(rows, varying="arm", absorbing=2)
    step = step_between(panel, {"arm": 1}, {"arm": 0})
    for _ in range(size):
        is_sick = generator.normal(0, 2, (240, 1)) > generator.logistic(size=(240, 5))
        dead = (
            np.cumsum(generator.random((240, 5)) < 0.5 * np.pad(is_sick[:, :-1], ((0, 0), (1, 0))), axis=1)
            > 0
        )
        level = np.where(dead, 2, is_sick).ravel()
        is_seen = (level == 2) | (generator.random(len(TIME)) > 0.6 * arm)
        kept = is_seen & (dead.cumsum(axis=1) < 2).ravel()
        found.append(p_broad(replace(panel, level=level[panel.row])._subset(kept[panel.row]), step))
    assert_level(np.array(found))


def test_a_spike_is_a_brief_difference():
    noise = np.random.default_rng(0).normal(size=(2000, 30, 1))
    assert p_brief(noise + 5 * np.eye(30)[7, :, None]) < 0.01 < 0.9 < p_brief(noise)
