"""A subject's rows as the points of one normal vector, where they have more than a curve.

With slopes, two rows at one time differ. So each row becomes a point with a covariance of its own, and the
subject's scores become further points, which expectation propagation conditions as it does a curve.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lfpt.posterior.expectation_propagation import ByTime, Matrices, Responses

# Samples are taken in runs that have about this many covariances.
CHUNK_CELLS = 4_000_000


class Problem(NamedTuple):
    """The arguments of `condition_jointly`."""

    mu: ByTime
    sigma: Matrices
    noise: Float[np.ndarray, "sample *row"]
    responses: Responses
    wanted: Int[np.ndarray, "set member"]


def over_rows(
    problem: Problem,
    kind: Int[np.ndarray, " row"],
    loadings: Float[np.ndarray, "sample row score"],
    shares_noise: bool,
) -> Iterator[Problem]:
    """For runs of samples, the same with each row's loadings times the scores, which are its last points.

    Rows of one `kind` at one time are one point. If it `shares_noise` they have one error too.
    """
    (mu, sigma, noise, responses, wanted), n_scores = problem, loadings.shape[-1]
    keys = kind * mu.shape[1] + responses.time
    _, firsts, point = np.unique(keys, return_index=True, return_inverse=True)
    asked, place = np.unique(wanted, return_inverse=True)
    time, seen = np.append(responses.time[firsts], asked), np.arange(len(firsts))
    wanted, size = len(seen) + place.reshape(wanted.shape), len(time) + n_scores
    step = max(1, CHUNK_CELLS // size**2)
    for run in (slice(start, start + step) for start in range(0, len(mu), step)):
        mean, errors = np.pad(mu[run, time], ((0, 0), (0, n_scores))), noise[run]
        factor = np.zeros((*mean.shape, n_scores))
        factor[:, seen], factor[:, len(time) :] = loadings[run, firsts], np.eye(n_scores)
        joint = factor @ factor.mT
        joint[:, : len(time), : len(time)] += sigma[run, time[:, None], time]
        if shares_noise:
            joint[:, seen, seen] += errors[:, None]
            errors = np.zeros_like(errors)
        yield Problem(mean, joint, errors, Responses(point, responses.yes, responses.offset[run]), wanted)
