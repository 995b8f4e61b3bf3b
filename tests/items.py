"""Small studies with several items, and joint fits whose draws are from the prior."""

import dataclasses
import warnings
from functools import cache

import jax
import numpy as np

import lfpt
from lfpt.data.items import read_items
from lfpt.models.joint_data import joint_data
from lfpt.models.joint_function import joint_model
from lfpt.models.joint_specification import specify_items
from lfpt.posterior.draws import Settings
from lfpt.posterior.joint_draws import JointPosterior
from lfpt.runtime.store import Run
from tests.helpers import EFFECT_PRIORS, TIMES, drawn_sites, trial

# The first and the last have one shape, so a sweep takes them in another order than this.
LEVELS = {"worry": range(4), "alone": range(2), "tired": range(4)}
PRIORS = dataclasses.replace(EFFECT_PRIORS, noise=None)


def diary(n_subjects=8, times=TIMES):
    """Three items that go together, each with empty cells of its own."""
    rows, generator = trial(2, n_subjects, times).drop(columns="response"), np.random.default_rng(3)
    common = (
        generator.normal(size=len(rows))
        + generator.normal(size=n_subjects)[rows["subject"].str[1:].astype(int)]
    )
    for place, (name, levels) in enumerate(LEVELS.items()):
        latent = (-1) ** place * common + generator.logistic(size=len(rows))
        cuts = np.quantile(latent, np.arange(1, len(levels)) / len(levels))
        rows[name] = np.where(np.arange(len(rows)) % 7 == 2 + place // 2, np.nan, np.digitize(latent, cuts))
    return rows


def specified(rows, names=tuple(LEVELS), **options):
    levels = {name: LEVELS[name] for name in names}
    return specify_items(read_items(rows, names, levels=levels, **options), PRIORS)


def joint_of_prior(spec, chains=2, draws=100, seed=0):
    with jax.enable_x64(True):
        sites = drawn_sites(joint_model, joint_data(spec), spec.quantities, chains * draws, seed)
    values = {name: np.array(x).reshape(chains, draws, *x.shape[1:]) for name, x in sites.items()}
    settings = Settings(
        sampler="gibbs",
        seed=seed,
        warmup=10,
        iterations=draws,
        thinning=1,
        seconds=1.5,
        until_converged=False,
    )
    return lfpt.JointFit(JointPosterior.of(spec, Run(values, draws, 1, 1.5, None), settings))


@cache
def usual_joint():
    """The tests that share its compilation are in one `xdist_group`."""
    return joint_of_prior(specified(diary(), covariates="age"), 2, 20)


def quiet_joint(rows, names=tuple(LEVELS), **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        levels = {name: LEVELS[name] for name in names}
        return lfpt.fit_joint(
            rows, names, **{"levels": levels, "priors": PRIORS, "progress": False} | options
        )
