"""Empty covariates of later rows have the law that the covariates' regressions give them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lfpt
from lfpt.api import fitting
from lfpt.data.rows import read_later
from lfpt.posterior.later_imputations import with_later_cells
from tests.data.diaries import with_gaps
from tests.helpers import MOST_ERRORS, fit_of_model

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
DRAWS = 2_000
# Standardised stress is a level plus an error, and being alone has a logit of a level plus EFFECT times it.
ERROR_SD, LEVEL_SD, EFFECT, ALONE_SD = 0.7, 0.9, 1.5, 1.2
LATER = pd.DataFrame(
    {"subject": "new", "time": [0, 1, 2], "stress": [2.5, np.nan, 1.0], "alone": [1, 0, np.nan]}
)


@pytest.fixture(scope="module")
def posterior():
    """All its draws are one, with those regressions."""
    generator, (subject, time) = np.random.default_rng(0), np.indices((12, 3)).reshape(2, -1)
    rows = pd.DataFrame({"subject": subject, "time": time, "stress": generator.normal(size=len(time))})
    rows[["response", "alone"]] = generator.integers(2, size=(len(time), 2))
    options = {"covariates": "stress + alone", "missing_covariates": "impute", "trend": "constant"}
    one = fit_of_model(fitting.prepare(with_gaps(rows, "stress", "alone"), **options), 1, 1)._posterior
    white = np.zeros_like(one.draws["covariate_white"])
    white[..., 1, -2] = -EFFECT / 2.5  # The question is whether one is not alone.
    own = {"covariate_white": white, "covariate_sd": np.array([[[[ERROR_SD, LEVEL_SD], [1, ALONE_SD]]]])}
    return replace(one, draws={name: np.repeat(x, DRAWS, axis=1) for name, x in (one.draws | own).items()})


def weighted(posterior, size=400_000):
    """By importance sampling: weights, the second row's stress, and whether the third is alone."""
    generator, known = np.random.default_rng(1), posterior.panel.design.schedule.table["stress"]
    centre, scale = known.mean(), known.std(ddof=0)
    first, _, third = (LATER["stress"] - centre) / scale
    level, error, own = np.array([[LEVEL_SD], [ERROR_SD], [ALONE_SD]]) * generator.normal(size=(3, size))
    weights = stats.norm.pdf(first, level, ERROR_SD) * stats.norm.pdf(third, level, ERROR_SD)
    weights *= special.expit(own + EFFECT * first) * special.expit(-own - EFFECT * (level + error))
    alone = generator.random(size) < special.expit(own + EFFECT * third)
    return weights / weights.sum(), centre + scale * (level + error), 1.0 * alone


def test_cells_are_informed_by_their_row_and_their_subject(posterior):
    drawn = with_later_cells(posterior, read_later(posterior.panel, LATER, None)[0].cells).imputed
    np.testing.assert_array_equal(drawn[:, :-2], posterior.imputed)
    weights, stress, alone = weighted(posterior)
    for found, wanted in (drawn[:, -2], stress), (drawn[:, -2] ** 2, stress**2), (drawn[:, -1], alone):
        error = found.std() * np.sqrt(1 / DRAWS + weights @ weights)
        assert abs(found.mean() - weights @ wanted) < MOST_ERRORS * error


def test_a_prediction_averages_over_them(posterior):
    fit, one = lfpt.Fit(posterior), lfpt.Fit(posterior.thinned(1))
    weights, stress, _ = weighted(posterior)
    grid = np.linspace(-6, 6, 200)
    filled = one.predict(pd.DataFrame({"subject": "new", "time": 1, "stress": grid, "alone": 0}))[1]
    chances = np.interp(stress, grid, filled)
    error = np.sqrt(np.cov(chances, aweights=weights) * (1 / DRAWS + weights @ weights))
    assert abs(fit.predict(LATER)[1][1] - weights @ chances) < MOST_ERRORS * error < 0.1 * np.ptp(filled)
    after = fit.predict(LATER[2:], history=LATER[:2].assign(response=1), prob=0.9)
    assert after[1].item() > fit.predict(LATER)[1][2]
