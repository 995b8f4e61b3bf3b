"""The one p-value for whether arms differ."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfpt
from lfpt.analysis.difference import p_brief, p_broad, step_between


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


def test_a_spike_is_a_brief_difference():
    noise = np.random.default_rng(0).normal(size=(2000, 30, 1))
    assert p_brief(noise + 5 * np.eye(30)[7, :, None]) < 0.01 < 0.9 < p_brief(noise)
