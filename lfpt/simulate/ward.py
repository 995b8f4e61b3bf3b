"""A trial whose patients move between levels day by day, and may die or drop out."""

from itertools import accumulate

import numpy as np
import pandas as pd
from scipy import special

from lfpt._util.messages import whole_number
from lfpt.simulate.options import seeded

_WARD_LEVELS, _WARD_DAYS = ("home", "ward", "intensive", "dead"), (2, 7, 14, 21, 28)
# From each living level, the log odds in one day of a step down and of a step up, against those of staying.
_WARD_STEPS = np.array([[-np.inf, -3.4], [-2.5, -3.3], [-2.6, -3.2]])
_WARD_START = np.array([0, 0.65, 0.35, 0])
# What the new arm takes off a patient's frailty, and the standard deviations of sites and of patients in it.
_WARD_GAIN, _SITE_SD, _PATIENT_SD, _SITES = 0.35, 0.3, 0.4, 12
# The chance of never coming back after a visit at each level.
_WARD_LEAVING = np.array([0.1, 0.06, 0.02, 0])


def ward_study(*, subjects: int = 300, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A trial in 12 hospitals, whose patients are "home", "ward", "intensive" or "dead" on five days.

    Each day a patient may move one level, by a Markov chain whose odds depend on their arm, their site and
    their own frailty. No model of lfpt's is that. Those at home are the likeliest to drop out.

    Args:
        subjects, seed: As for `mean_study`.

    Returns:
        The rows, with `subject`, `site`, `arm`, `time` and `response`: a patient's stop at death or dropout.
        And the truth: the `share` of all patients in all such sites, by `arm`, `time` and `level`.

    Examples:
        >>> visits, truth = lfpt.simulate.ward_study()
        >>> list(truth)
        ['arm', 'time', 'level', 'share']
    """
    generator, size = seeded(seed), whole_number("subjects", subjects, 1)
    site, is_new = np.arange(size) % _SITES, generator.permutation(size) % 2
    frailty = generator.normal(0, _SITE_SD, _SITES)[site] + generator.normal(0, _PATIENT_SD, size)
    chances, is_followed, visits = np.tile(_WARD_START, (size, 1)), np.ones(size, bool), []
    patients = pd.DataFrame(
        {"subject": np.arange(1, size + 1), "site": site + 1, "arm": np.array(["usual", "new"])[is_new]}
    )
    for day, moves in zip(_WARD_DAYS, _ward_moves(frailty - _WARD_GAIN * is_new), strict=True):
        reached = np.einsum("nf,nft->nt", chances, moves).cumsum(axis=1)
        level = np.sum(generator.random((size, 1)) > reached[:, :-1], axis=1)
        labels = pd.Categorical.from_codes(level, _WARD_LEVELS, ordered=True)
        visits.append(patients.assign(time=day, response=labels)[is_followed])
        is_followed = is_followed & (labels != "dead") & (generator.random(size) > _WARD_LEAVING[level])
        chances = np.eye(len(_WARD_LEVELS))[level]
    return pd.concat(visits).sort_values(["subject", "time"], ignore_index=True), _ward_truth()


def _ward_moves(frailty: np.ndarray) -> list[np.ndarray]:
    """For each visit, the chances of getting there from the last: by patient, level then and level now."""
    odds, living = np.tile(np.eye(len(_WARD_LEVELS)), (len(frailty), 1, 1)), np.arange(len(_WARD_STEPS))
    for way, steps in zip((-1, 1), _WARD_STEPS.T, strict=True):
        odds[:, living, living + way] = np.exp(steps + way * frailty[:, None])
    daily = odds / odds.sum(axis=-1, keepdims=True)
    return [np.linalg.matrix_power(daily, days) for days in np.diff(_WARD_DAYS, prepend=0)]


def _ward_truth() -> pd.DataFrame:
    nodes, weights = special.roots_hermitenorm(40)
    shares = [
        weights @ (_WARD_START @ moves) / weights.sum()
        for gain in (_WARD_GAIN, 0)
        for moves in accumulate(_ward_moves(np.hypot(_SITE_SD, _PATIENT_SD) * nodes - gain), np.matmul)
    ]
    labels = pd.MultiIndex.from_product([["new", "usual"], _WARD_DAYS, _WARD_LEVELS])
    return pd.Series(np.ravel(shares), labels).rename_axis(["arm", "time", "level"]).reset_index(name="share")
