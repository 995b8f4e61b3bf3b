"""Studies that the model makes up. Where levels absorb, their rows are those of `followed`."""

from dataclasses import replace

import numpy as np

from lfpt.data.follow_up import followed
from lfpt.posterior import predictive
from lfpt.posterior.draws import Posterior
from lfpt.posterior.lagged_curves import needs_walk
from lfpt.posterior.lagged_replicates import lagged_replicates
from lfpt.posterior.predictive import Levels, Samples
from lfpt.posterior.steps import Steps


def replicates(posterior: Posterior, source: str, samples: Samples) -> Levels:
    """Of "new_subjects" or the "posterior"'s own for these samples, or for each of the "prior"'s draws."""
    if posterior.model.absorbing and source == "prior":
        posterior = replace(posterior, draws=predictive.prior(posterior, [*posterior.draws]))
        return _walked(posterior, posterior.samples(), False)
    if posterior.model.absorbing:
        return _walked(posterior, samples, source == "new_subjects")
    if needs_walk(posterior) and source == "prior":
        posterior = replace(posterior, draws=predictive.prior(posterior, [*posterior.draws]))
        return lagged_replicates(posterior, posterior.samples(), False)
    if needs_walk(posterior):
        return lagged_replicates(posterior, samples, source == "new_subjects")
    if source == "prior":
        return predictive.prior(posterior, ["response"])["response"][0]
    draw = predictive.posterior_predictive if source == "posterior" else predictive.new_subjects_predictive
    return draw(posterior, samples)


def _walked(posterior: Posterior, samples: Samples, are_new: bool) -> Levels:
    """Subjects enter when the real ones did. Each row follows the one made up before it."""
    panel, generator = followed(posterior.panel), posterior.generator("walked replicates")
    steps, rows = Steps(posterior, panel), np.arange(len(panel.level))
    result, fates = np.empty((len(samples), len(rows)), np.uint8), np.array([*panel.absorbing, -1])
    for run in steps.runs(samples, len(rows) // 4):
        some, curves = samples[run], None
        if are_new and posterior.has_curves:
            curves = predictive.new_curves_and_effects(posterior.living, some, generator, panel)
        living = predictive.draw_levels(generator, steps.levels(some, rows, curves))
        # A first row's chances are alike for any last level.
        last = np.roll(living, 1, axis=1)[None, None]
        exits = np.take_along_axis(steps.exits(some, rows), last, 1)[:, 0].cumsum(axis=0)
        fate = fates[np.sum(exits <= generator.random(living.shape), axis=0)]
        for at in list(steps.ranks())[1:]:
            fate[:, at] = np.where(fate[:, at - 1] < 0, fate[:, at], fate[:, at - 1])
        result[run] = np.where(fate < 0, panel._transient[living], fate)
    return result
