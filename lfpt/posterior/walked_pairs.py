"""The chances of one person's levels at two times, where levels absorb.

A level at the earlier time may sway the hazard after it. So the walk is made again with each level then.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from jaxtyping import Float

from lfpt._util.sharing import one_blas_thread
from lfpt.posterior.cohort_curves import CohortCurves
from lfpt.posterior.draws import Posterior
from lfpt.posterior.predictor import Places
from lfpt.posterior.walk import Walk, Walkers

SUBJECTS = 256
# Tables take as many draws as have so many steps of a walk between them, within these bounds.
STEPS, FEWEST_SAMPLES, MOST_SAMPLES = 200_000, 200, 1_000


def population_tables(
    posterior: Posterior, times: np.ndarray, first: Places, second: Places
) -> Iterator[Float[np.ndarray, "pair level level"]]:
    """Each draw's. The pairs are positions among the times."""
    wanted, place = np.unique(times, return_inverse=True)
    steps = len(set(first)) * len(posterior.panel._transient) * len(Walk(posterior, wanted).times.values)
    walk = Walk(posterior.thinned(int(np.clip(STEPS // steps, FEWEST_SAMPLES, MOST_SAMPLES))), wanted)
    with one_blas_thread():
        for walkers, weights in CohortCurves(walk).population(SUBJECTS):
            tables = _tables(walk, walkers, place[first], place[second], weights.astype(np.float32))
            yield from tables / tables.sum(axis=(-2, -1), keepdims=True)


def subject_tables(
    posterior: Posterior, times: np.ndarray, places: Places
) -> Iterator[Float[np.ndarray, "sample subject pair level level"]]:
    """For one fitted subject after another, of the first time with each other."""
    wanted, place = np.unique(times, return_inverse=True)
    curves = CohortCurves(Walk(posterior.thinned(MOST_SAMPLES), wanted))
    for runs in curves.subjects(places):
        pairs = np.full(len(place) - 1, place[0]), place[1:]
        tables = np.concatenate([_tables(curves.walk, walkers, *pairs, None) for walkers in runs])
        yield tables / tables.sum(axis=(-2, -1), keepdims=True)


def _tables(walk: Walk, walkers: Walkers, first: Places, second: Places, weights: Any) -> np.ndarray:
    """By sample, walker unless there are `weights` to average them with, pair and two levels."""
    panel, earlier, later = walk.posterior.panel, np.minimum(first, second), np.maximum(first, second)
    chances, levels = cache(partial(walk.chances, walkers)), cache(partial(walk.levels, walkers))
    size, exits = len(panel.levels), list(panel.absorbing)
    shape = (len(walkers.samples), *walkers.who.shape[-1:] * (weights is None))
    tables = np.zeros((len(first), size, size, *shape))
    for start in np.unique(earlier):
        pairs, time = np.flatnonzero(earlier == start), walk.wanted[start]
        for place, level in enumerate(panel._transient):
            known = np.eye(len(panel._transient), dtype=np.float32)[place, :, None, None]
            shares = np.stack(list(walk.shares(walkers, (chances, levels, {time: known}))))
            gone, shares = shares[start, exits], shares[later[pairs]]
            shares[:, exits] -= gone
            chance = levels(time)[place]
            onward, gone = (
                x * chance if weights is None else np.vecdot(x, chance * weights) for x in (shares, gone)
            )
            tables[pairs, level] = np.maximum(onward, 0)
            tables[pairs[:, None], exits, exits] += gone
    tables[first > second] = tables[first > second].swapaxes(1, 2)
    return np.moveaxis(tables, (0, 1, 2), (-3, -2, -1))
