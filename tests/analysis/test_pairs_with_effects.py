"""Pairs of responses where subjects have slopes or an item's level, against simulated subjects."""

import numpy as np
import pytest

from lfpt.analysis.simulated_pairs import simulated_tables
from lfpt.posterior.profiles import profiles
from lfpt.posterior.requests import wanted_times
from tests.posterior.brute_force import Crowd, assert_agree
from tests.posterior.test_subject_effects import pinned_fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")]


@pytest.mark.parametrize("name", ["binary", "linked", "separate", "item", "item alone", "binary item"])
def test_tables_are_those_of_simulated_subjects(name):
    fit = pinned_fit(name)
    posterior, times = fit._posterior.thinned(100), wanted_times(fit.panel, [0, 4])
    crowd, x = Crowd(type(fit)(posterior), [0, 4], 2_000), profiles(fit.panel, times.values)
    x = x[np.arange(2_000) % len(x)]
    first, second = (
        crowd.predictor.logits(
            crowd.curves[..., at], None, x[:, at], np.full(2_000, at), scores=crowd.scores
        ).probabilities()
        for at in (0, 1)
    )
    tables = np.stack(list(simulated_tables(posterior, times, np.array([0]), np.array([1]))))
    assert_agree(tables[:, 0], first.mT @ second / 2_000)
    table = fit.joint_probability(0, 4)["mean"].to_numpy()
    np.testing.assert_allclose(table, tables.mean(axis=0).ravel(), atol=0.003)
