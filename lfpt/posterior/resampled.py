"""The population for a walk: the study's own subjects, with Bayesian-bootstrap weights.

Where levels are states that people stay in, their curves are far from normal, and normal newcomers would
miss the shares by several points. The fitted curves have the study's shape, and those after a death or a
loss are the model's.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from lfpt.posterior import latent_curves
from lfpt.posterior.cluster_curves import ClusterCurves, members
from lfpt.posterior.predictor import DRAWN_CELLS
from lfpt.posterior.walk import Walk, Walkers, by_time, sample_runs


def resampled_subjects(
    walk: Walk, x: np.ndarray, before: np.ndarray
) -> Iterator[tuple[Walkers, Float[np.ndarray, "sample walker"]]]:
    """Runs of draws. All who answered start afresh in new clusters, with the covariates `x` and `before`."""
    posterior, places = walk.posterior, np.unique(walk.posterior.panel.subject)
    shape = posterior.family.n_processes, len(walk.times.values), len(posterior.samples())
    curves, step = np.empty((*shape, len(places)), np.float32), max(1, DRAWN_CELLS // int(np.prod(shape)))
    for start in range(0, len(places), step):
        curves[..., start : start + step] = by_time(_in_new_clusters(walk, places[start : start + step]))
    of_weights, of_clusters = posterior.generator("population"), posterior.hazard.generator("population")
    who = np.arange(len(places)) % len(x)
    for samples in sample_runs(posterior.samples(), len(places)):
        frailty = None
        if posterior.model.clusters:
            frailty = by_time(walk.clusters.drawn(of_clusters, len(places), samples=samples))
        weights = of_weights.dirichlet(np.ones(len(places)), len(samples))
        scores = walk.predictor.scores_of(places, samples)
        yield Walkers(samples, curves[:, :, samples], frailty, x, before, who, scores=scores), weights


def _in_new_clusters(
    walk: Walk, places: Int[np.ndarray, " subject"]
) -> Float[np.ndarray, "process sample subject time"]:
    living = walk.posterior.living
    curves, holder = latent_curves.subject_draws(living, walk.times, places, "exact"), living.link or living
    if not holder.clusters:
        return curves
    clusters, generator = (
        ClusterCurves.at(holder, walk.times.values),
        holder.generator("population", places[:1].tolist()),
    )
    change = clusters.drawn(generator, len(places)) - clusters.fitted(members(living.panel)[places])
    return curves + (living.loaded(change) if living.link else change)
