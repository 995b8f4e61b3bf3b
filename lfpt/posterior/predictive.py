"""What the model says of each observation, and what it says before seeing any."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Int
from numpyro.infer import Predictive

from lfpt._util.memory import require_memory
from lfpt.data.panel import Panel
from lfpt.models.functions import model
from lfpt.models.model_data import model_data
from lfpt.posterior.cluster_curves import ClusterCurves, members
from lfpt.posterior.conditionals import each_draw
from lfpt.posterior.draws import Posterior
from lfpt.posterior.latent_curves import ByRow
from lfpt.posterior.predictor import Places, Predictor
from lfpt.posterior.steps import Steps
from lfpt.posterior.subject_effects import SubjectEffects

# Draws are taken in groups that have about this many logits.
CHUNK_CELLS = 1_000_000
PRIOR_DRAWS = 500
# The arrays the size of the curves or of the rows that those hold at once.
PRIOR_ARRAYS = 2

Samples = Int[np.ndarray, " sample"]
Levels = Int[np.ndarray, "sample row"]


def log_likelihood(posterior: Posterior, rows: Places) -> Float[np.ndarray, "chain draw row"]:
    """These responses' log probabilities given their subjects' curves, and for a hazard their last rows."""
    require_memory(
        8 * len(posterior.samples()) * len(rows), "The log likelihood", "Take a slice of its observations."
    )
    result = np.empty((np.prod(posterior.shape), len(rows)))
    if posterior.model.absorbing:
        steps, every = Steps(posterior, posterior.panel), posterior.samples()
        for run in steps.runs(every, len(rows)):
            result[run] = steps.log_likelihood(every[run], rows)
        return result.reshape(*posterior.shape, len(rows))
    for samples, probabilities in row_probabilities(posterior, rows):
        chosen = probabilities[:, np.arange(len(rows)), posterior.panel.level[rows]]
        result[samples] = np.log(np.maximum(chosen, np.finfo(float).tiny))
    return result.reshape(*posterior.shape, len(rows))


def posterior_predictive(posterior: Posterior, samples: Samples) -> Levels:
    """A new response for each observed one, from the same subject's curve."""
    generator, rows = posterior.generator("posterior_predictive"), np.arange(len(posterior.panel.level))
    result = np.empty((len(samples), len(rows)), np.uint8)
    for at, probabilities in row_probabilities(posterior, rows, samples):
        result[at] = draw_levels(generator, probabilities)
    return result


def new_subjects_predictive(posterior: Posterior, samples: Samples) -> Levels:
    """The same, from as many new subjects, with the observed ones' times, covariates and clusters."""
    panel, generator = posterior.panel, posterior.generator("new_subjects_predictive")
    result = np.empty((len(samples), len(panel.level)), np.uint8)
    predictor, family = Predictor.on_grid(posterior), posterior.family
    size = max(1, 4 * CHUNK_CELLS // (family.n_stages * len(panel.level)))
    for start in range(0, len(samples), size):
        chunk = samples[start : start + size]
        curves = new_curves_and_effects(posterior, chunk, generator, panel)
        logits = predictor.logits(curves, None, panel.x, panel.point, chunk)
        result[start : start + size] = draw_levels(generator, logits.probabilities())
    return result


def new_curves_and_effects(
    posterior: Posterior, samples: Samples, generator: np.random.Generator, panel: Panel
) -> ByRow:
    """`new_curves`, plus what any slopes and level of those subjects add to the rows."""
    curves = new_curves(posterior, samples, generator, panel)
    if effects := SubjectEffects.of(posterior):
        scores = effects.drawn(generator, len(samples), len(panel.subjects))
        curves += effects.added(scores[:, :, panel.subject], panel.x, samples)
    return curves


def new_curves(posterior: Posterior, samples: Samples, generator: np.random.Generator, panel: Panel) -> ByRow:
    """New subjects' at the rows of a panel, each in the fitted clusters of the one they stand for."""
    curves = np.empty((posterior.family.n_processes, len(samples), len(panel.level)))
    for at, draw in each_draw(posterior, samples=samples):
        white = generator.standard_normal((len(panel.subjects), draw.factor.shape[1]))
        curves[at] = (draw.values["mu"] + white @ draw.factor.T)[panel.subject, panel.point]
    if posterior.clusters:
        clusters = ClusterCurves.at(posterior, panel.grid)
        curves += clusters.fitted(members(panel), samples)[:, :, panel.subject, panel.point]
    if posterior.link:
        curves += posterior.loaded(new_curves(posterior.link, samples, generator, panel), samples=samples)
    if posterior.model.stayers:
        uniform = generator.random((len(samples), len(panel.subjects)))
        curves += posterior.new_shifts(uniform, samples)[:, panel.subject]
    return curves


def prior(posterior: Posterior, names: list[str]) -> dict[str, np.ndarray]:
    """Draws of these sites from the prior, as one chain. Each has the same draws whatever else is named."""
    if posterior.model.absorbing and "response" in names:  # The model's own site has the living's alone.
        draws = prior(posterior, [*posterior.draws])
        draws["response"] = posterior_predictive(replace(posterior, draws=draws), np.arange(PRIOR_DRAWS))[
            None
        ]
        return {name: draws[name].astype(np.int64) if name == "response" else draws[name] for name in names}
    cells = max(x[0, 0].size for x in posterior.draws.values()) + posterior.family.n_processes * len(
        posterior.panel.level
    )
    require_memory(
        PRIOR_ARRAYS * 8 * PRIOR_DRAWS * cells,
        "Drawing from the prior",
        "Draw it from a fit of fewer subjects.",
    )
    data = model_data(posterior)
    predictive = Predictive(partial(model, data, False), num_samples=PRIOR_DRAWS, return_sites=names)
    with jax.enable_x64(True):
        draws = jax.jit(predictive)(jax.random.key(posterior.generator("prior").integers(2**32)))
        return {
            name: np.asarray(x, np.int64 if name == "response" else float)[None] for name, x in draws.items()
        }


def row_probabilities(
    posterior: Posterior, rows: Places, samples: Samples | None = None
) -> Iterator[tuple[slice, Float[np.ndarray, "sample row level"]]]:
    """Chunks of samples, each with the levels' probabilities."""
    predictor, samples = Predictor.on_grid(posterior), posterior.samples() if samples is None else samples
    if posterior.model.absorbing:
        steps = Steps(posterior, posterior.panel)
        yield from ((at, steps.probabilities(samples[at], rows)) for at in steps.runs(samples, len(rows)))
        return
    size = max(1, CHUNK_CELLS // max(1, posterior.family.n_stages * len(rows)))
    for at in (slice(start, start + size) for start in range(0, len(samples), size)):
        yield at, predictor.of_observations(rows, samples[at]).probabilities()


def draw_levels(generator: np.random.Generator, probabilities: np.ndarray) -> Levels:
    """One for each sample and row."""
    uniforms = generator.random((*probabilities.shape[:2], 1))
    return (probabilities.cumsum(axis=-1)[..., :-1] <= uniforms).sum(axis=-1)
