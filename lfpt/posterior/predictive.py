"""What the model says of each observation, and what it says before seeing any."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from numpyro.infer import Predictive

from lfpt.models.functions import model
from lfpt.models.problem import build_problem
from lfpt.posterior.quadrature import level_probabilities
from lfpt.posterior.record import Record

# Draws are taken in groups that have about this many logits.
CHUNK_CELLS = 1_000_000
PRIOR_DRAWS = 500


def log_likelihood(record: Record) -> dict[str, np.ndarray]:
    """Each response's log probability given its subject's curve, with `eps` integrated out."""
    level = record.panel.level
    result = np.empty((np.prod(record.shape), len(level)))
    for samples, probabilities in _row_probabilities(record):
        result[samples] = np.log(probabilities[:, np.arange(len(level)), level])
    return {"response": result.reshape(*record.shape, -1)}


def posterior_predictive(record: Record) -> dict[str, np.ndarray]:
    """A new response for each observed one, from the same subject's curve, as a position among the levels."""
    generator = record.generator("posterior_predictive")
    result = np.empty((np.prod(record.shape), len(record.panel.level)), np.int64)
    for samples, probabilities in _row_probabilities(record):
        uniforms = generator.random((*probabilities.shape[:2], 1))
        result[samples] = (probabilities.cumsum(axis=-1)[..., :-1] <= uniforms).sum(axis=-1)
    return {"response": result.reshape(*record.shape, -1)}


def prior(record: Record) -> dict[str, np.ndarray]:
    """Draws of the posterior's quantities from the prior, as one chain."""
    problem = build_problem(record.panel, record.priors, record.kernel)
    predictive = Predictive(partial(model, problem), num_samples=PRIOR_DRAWS, return_sites=list(record.draws))
    with jax.enable_x64(True):
        draws = predictive(jax.random.key(record.generator("prior").integers(2**32)))
        return {name: np.asarray(x)[None] for name, x in draws.items()}


def _row_probabilities(record: Record) -> Iterator[tuple[slice, np.ndarray]]:
    panel, signal, noise = record.panel, record.by_stage("Z"), record.by_stage("noise")
    size = max(1, CHUNK_CELLS // (len(signal) * len(panel.level)))
    for start in range(0, signal.shape[1], size):
        at = slice(start, start + size)
        yield at, level_probabilities(signal[:, at, panel.subject, panel.point], noise[:, at, None])
