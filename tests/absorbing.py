"""Fits with absorbing levels whose draws come from the model function, and brute-force simulation of them."""

from dataclasses import replace
from functools import cache

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import expit

import lfpt
from lfpt.api import fitting
from tests.helpers import EFFECT_PRIORS, fit_of_model, having_stayers

TIMES = np.array([0.0, 1.0, 2.0, 4.0, 5.0])
PRIORS = replace(EFFECT_PRIORS, noise=None, mu0=dist.Normal(0, 0.3), effect=dist.Normal(0, 0.7))
# The number of levels, and the options. Between them these have every family and every part.
CASES = {
    "ordinal": (4, {"absorbing": 3, "varying": "arm", "cluster": "site"}),
    "two exits": (5, {"absorbing": [0, 3], "family": "cumulative", "covariates": "arm"}),
    "binary": (2, {"absorbing": 1, "covariates": "arm", "cluster": "site"}),
}


def rows_of(n_levels, absorbing, n_subjects=24):
    """Everyone is seen at each time until they are absorbed or, as every fourth is, censored."""
    generator, rows, exits = np.random.default_rng(3), [], np.atleast_1d(absorbing)
    for subject in range(n_subjects):
        for time in TIMES[: 2 + subject % 3] if subject % 4 == 1 else TIMES:
            is_absorbed = time > 0 and generator.random() < 0.12
            level = generator.choice(exits if is_absorbed else np.delete(np.arange(n_levels), exits))
            rows.append((subject, time, level, ["new", "usual"][subject % 2], subject // 6))
            if is_absorbed:
                break
    return pd.DataFrame(rows, columns=["subject", "time", "response", "arm", "site"])


@cache
def absorbing_fit(name):
    """Every draw has moderate hazards, which rise steeply with the last level."""
    n_levels, options = CASES[name]
    with having_stayers(name == "ordinal"):
        rows, priors = rows_of(n_levels, options["absorbing"]), PRIORS if n_levels > 2 else None
        spec = fitting.prepare(rows, levels=range(n_levels), priors=priors, **options)
    posterior = fit_of_model(spec, draws=150)._posterior
    draws, size = dict(posterior.draws), len(posterior.panel._transient)
    mu0 = np.full_like(draws["hazard_mu0"], -2.0)
    draws["hazard_mu0_curve"] = draws["hazard_mu0_curve"] + (mu0 - draws["hazard_mu0"])[..., None]
    draws["hazard_mu0"], terms = mu0, posterior.hazard.terms
    last = np.isin(terms.column, [*terms.columns.values()][-2][:size])
    draws["hazard_coefficients"][..., last] = 2.0 * (np.arange(size) - (size - 1) / 2)
    if size > 1:
        draws["hazard_last_level"][:] = draws["hazard_coefficients"][..., last]
    return lfpt.Fit(replace(posterior, draws=draws))


def _site(fit, name, is_by_stage):
    """By sample, and then stage."""
    values = fit._posterior.draws[name]
    values = values.reshape(-1, *values.shape[2:])
    return values if is_by_stage else values[:, None]


def _effect(fit, prefix, is_by_stage, arm):
    """By sample, stage, subject and time. `arm` is one for all, or else each has their own."""
    is_usual = np.arange(len(fit.panel.subjects)) % 2 if arm is None else np.array([arm == "usual"])
    if prefix + "effect" in fit._posterior.draws:
        effect = _site(fit, prefix + "effect", is_by_stage)
    else:
        effect = _site(fit, prefix + "beta", is_by_stage)[..., None]
    return effect * (is_usual - fit.panel.design.columns.centre[0])[:, None]


def level_chances(fit, arm=None, curves="Z"):
    """By sample, subject, time and living level, from the reported sites."""
    draws, size = fit._posterior.draws, len(fit.panel._transient)
    if size == 1:
        return np.ones((*draws["hazard_mu0"].reshape(-1, 1, 1).shape, 1)) * np.ones((24, len(TIMES), 1))
    is_staged = "gap_sd" not in draws
    logits = _site(fit, curves, is_staged)
    logits = (logits if curves == "Z" else logits[:, :, None]) + _effect(fit, "", is_staged, arm)
    above = (
        np.cumprod(expit(-logits), 1)
        if is_staged
        else expit(logits - _site(fit, "threshold", True)[:, :, None])
    )
    return np.moveaxis(-np.diff(above, axis=1, prepend=1, append=0), 1, -1)


def exit_chances(fit, arm=None, in_clusters=True):
    """By sample, subject, time, last level and exit. Nobody is absorbed at the first time."""
    panel, posterior, is_staged = fit.panel, fit._posterior, len(fit.panel.absorbing) > 1
    logits = _site(fit, "hazard_mu0_curve", is_staged)[:, :, None] + _effect(fit, "hazard_", is_staged, arm)
    logits = logits + np.log(np.diff(TIMES, prepend=-1) / np.diff(TIMES).mean()) + np.zeros((24, 1))
    if panel.clusters and in_clusters:
        effects = _site(fit, "hazard_cluster_effect", is_staged)[:, :, panel.clusters.member[:, 0]]
        logits = logits + effects @ posterior.model.clusters.basis(panel, TIMES).T
    has_last = "hazard_last_level" in posterior.draws
    logits = logits[..., None] + (
        _site(fit, "hazard_last_level", is_staged)[:, :, None, None] if has_last else 0
    )
    found = np.moveaxis(-np.diff(np.cumprod(expit(-logits), axis=1), axis=1, prepend=1), 1, -1)
    return found * (TIMES > 0)[:, None, None]


def simulated(fit, levels, exits, copies=30, given=False):
    """Levels by copy, sample, subject and time, drawn one time after another. `given` keeps the real rows."""
    panel, generator = fit.panel, np.random.default_rng(5)
    shape = copies, *exits.shape[:2]
    sample, subject = np.indices(shape)[1:]
    levels, paths = np.broadcast_to(levels, (*exits.shape[:3], levels.shape[-1])), []
    now = np.full(shape, panel._transient[0])

    def picked(chances):
        return np.sum(chances.cumsum(axis=-1) < generator.random((*shape, 1)), axis=-1)

    for point in range(len(TIMES)):
        last = np.searchsorted(panel._transient, now).clip(max=len(panel._transient) - 1)
        fate = np.array([*panel.absorbing, -1])[picked(exits[sample, subject, point, last])]
        level = panel._transient[picked(levels[:, :, point, :-1])]
        now = np.where(np.isin(now, panel.absorbing), now, np.where(fate < 0, level, fate))
        if given:
            now[..., panel.subject[panel.point == point]] = panel.level[panel.point == point]
        paths.append(now)
    return np.stack(paths, axis=-1)


def shares_of(fit, paths):
    """With a last axis over the levels, and averaged over the copies."""
    return np.mean(paths[..., None] == np.arange(len(fit.panel.levels)), axis=0)
