"""What the model says of each observation, and what it says before seeing any."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from numpyro.infer import Predictive

from lfpt.data.memory import require_memory
from lfpt.models.functions import model
from lfpt.models.problem import problem_of
from lfpt.posterior.conditionals import each_draw
from lfpt.posterior.offsets import Offsets
from lfpt.posterior.quadrature import level_probabilities
from lfpt.posterior.record import Record
from lfpt.posterior.requests import wanted_times

# Draws are taken in groups that have about this many logits.
CHUNK_CELLS = 1_000_000
PRIOR_DRAWS = 500
# The arrays the size of the curves or of the rows that those hold at once.
PRIOR_ARRAYS = 2


def log_likelihood(record: Record, rows: np.ndarray) -> np.ndarray:
    """These responses' log probabilities given their subjects' curves, by chain, draw and row."""
    require_memory(
        8 * len(record.samples()) * len(rows), "The log likelihood", "Take a slice of its observations."
    )
    result = np.empty((np.prod(record.shape), len(rows)))
    for samples, probabilities in row_probabilities(record, rows):
        chosen = probabilities[:, np.arange(len(rows)), record.panel.level[rows]]
        result[samples] = np.log(np.maximum(chosen, np.finfo(float).tiny))
    return result.reshape(*record.shape, len(rows))


def posterior_predictive(record: Record, samples: np.ndarray) -> np.ndarray:
    """A new response for each observed one, from the same subject's curve, by sample and row."""
    generator, rows = record.generator("posterior_predictive"), np.arange(len(record.panel.level))
    result = np.empty((len(samples), len(rows)), np.uint8)
    for at, probabilities in row_probabilities(record, rows, samples):
        result[at] = _draw_levels(generator, probabilities)
    return result


def new_subjects_predictive(record: Record, samples: np.ndarray) -> np.ndarray:
    """The same, from as many new subjects, with the observed ones' times and covariates."""
    panel, generator = record.panel, record.generator("new_subjects_predictive")
    result = np.empty((len(samples), len(panel.level)), np.uint8)
    offsets = Offsets(record, wanted_times(panel, None))
    size = max(1, 4 * CHUNK_CELLS // ((len(panel.levels) - 1) * len(panel.level)))
    for start in range(0, len(samples), size):
        chunk = samples[start : start + size]
        logits = np.empty((record.n_processes, len(chunk), len(panel.level)))
        for at, draw in each_draw(record, samples=chunk):
            white = generator.standard_normal((len(panel.subjects), draw.factor.shape[1]))
            logits[at] = (draw.values["mu"] + white @ draw.factor.T)[panel.subject, panel.point]
        logits = logits + offsets.at(panel.x, panel.point, chunk)
        probabilities = level_probabilities(logits, record.by_stage("noise")[:, chunk, None])
        result[start : start + size] = _draw_levels(generator, probabilities)
    return result


def prior(record: Record, names: list[str]) -> dict[str, np.ndarray]:
    """Draws of these sites from the prior, as one chain. Each has the same draws whatever else is named."""
    needed = (
        PRIOR_ARRAYS
        * 8
        * PRIOR_DRAWS
        * (record.draws["Z"][0, 0].size + record.n_processes * len(record.panel.level))
    )
    require_memory(needed, "Drawing from the prior", "Draw it from a fit of fewer subjects.")
    problem = problem_of(record)
    predictive = Predictive(partial(model, problem, False), num_samples=PRIOR_DRAWS, return_sites=names)
    with jax.enable_x64(True):
        draws = jax.jit(predictive)(jax.random.key(record.generator("prior").integers(2**32)))
        return {
            name: np.asarray(x, np.int64 if name == "response" else float)[None] for name, x in draws.items()
        }


def row_probabilities(
    record: Record, rows: np.ndarray, samples: np.ndarray | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Chunks of samples, each with the levels' probabilities by sample, row and level."""
    panel, signal, noise = record.panel, record.by_stage("Z"), record.by_stage("noise")
    samples = record.samples() if samples is None else samples
    size = max(1, CHUNK_CELLS // max(1, (len(panel.levels) - 1) * len(rows)))
    offsets = Offsets(record, wanted_times(panel, None))
    for start in range(0, len(samples), size):
        chunk = samples[start : start + size, None]
        logits = signal[:, chunk, panel.subject[rows], panel.point[rows]]
        logits = logits + offsets.at(panel.x[rows], panel.point[rows], chunk[:, 0])
        yield slice(start, start + size), level_probabilities(logits, noise[:, chunk])


def _draw_levels(generator: np.random.Generator, probabilities: np.ndarray) -> np.ndarray:
    uniforms = generator.random((*probabilities.shape[:2], 1))
    return (probabilities.cumsum(axis=-1)[..., :-1] <= uniforms).sum(axis=-1)
