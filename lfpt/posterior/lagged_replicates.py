"""Made-up studies where the formula has `lag(response)`: each response is the lag of the next."""

from collections import deque
from dataclasses import replace

import numpy as np

from lfpt.posterior import predictive
from lfpt.posterior.draws import Posterior
from lfpt.posterior.lag_walk import LagWalk, People
from lfpt.posterior.predictive import Levels, Samples
from lfpt.posterior.predictor import Predictor
from lfpt.posterior.study_routes import StudyRoutes


def lagged_replicates(posterior: Posterior, samples: Samples, are_new: bool) -> Levels:
    """Of the fitted subjects, or of new ones with their rows, covariates and clusters."""
    panel, generator = posterior.panel, posterior.generator("lagged replicates")
    (route, observed), predictor = StudyRoutes(panel).to_observations(), Predictor.on_grid(posterior)
    walk, places = LagWalk(predictor, route), np.unique(panel.subject)
    # A row that was dropped from the fit can be a lag, so curves are needed at more than the observations.
    subject, point = (x.ravel() for x in np.meshgrid(places, np.arange(len(panel.grid)), indexing="ij"))
    everywhere = replace(panel, subject=subject, level=subject, time=panel.grid[point])
    result = np.empty((len(samples), len(observed)), np.uint8)
    for run in walk.runs(np.arange(len(samples)), 2, kept=1):
        some, effects = samples[run], predictor.effects
        if are_new:
            curves = predictive.new_curves(posterior, some, generator, everywhere)
            curves = curves.reshape(*curves.shape[:2], len(places), -1)
            scores = effects.drawn(generator, len(some), len(places)) if effects else None
        else:
            curves, scores = (
                posterior.by_process("Z")[:, some[:, None], places],
                predictor.scores_of(places, some),
            )
        (last,) = deque(walk.waves(People.single(some, curves, scores), generator), 1)
        result[run] = last.levels[observed, 0, 0].T
    return result
