"""The moves of imputed covariates leave the joint distribution alone (Geweke, 2004).

Each chain starts at a draw of everything from the prior: the regressions, all the covariates, the responses'
model and the responses. After any right moves it is such a draw still. The known covariates are made afresh
for their regressions alone, and the design keeps those that were read, which is as valid a model.
"""

import dataclasses
from contextlib import ExitStack
from functools import cache, partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy.special import expit

from lfpt.api.fitting import prepare
from lfpt.inference import imputing
from lfpt.inference.moves import covariate_model, imputed
from lfpt.models.model_data import model_data
from tests.helpers import EFFECT_PRIORS, MOST_ERRORS, errors_from, trial
from tests.inference import test_geweke as geweke

BATCHES, STEPS = 16, 12
TERMS = {
    "the other regressions": (imputed, "log_others", lambda model, sites, x: 0.0 * model.uses[:, :1]),
    "the prior of the shifted curves": (imputed, "log_shifted", lambda levels, shift: 0.0 * shift[0]),
    "the correction for the means": (imputed, "log_correction", lambda a, *_: 0.0 * a),
    "the evidence of the levels": (covariate_model, "log_levels", lambda precision, linear: 0.0),
}
FORMULA = "age + arm + within(dose) + between(dose) + lag(dose) + place:age"
MODELS = {"linked": {"slopes": "within(dose)"}, "shared": {"stages": "shared", "varying": "arm"}}


def incomplete(n_subjects=6, n_levels=3):
    """A number and a factor at baseline, and two that change."""
    rows = trial(n_levels, n_subjects, np.arange(4.0)).drop_duplicates(["subject", "time"])
    number, place = rows["subject"].str[1:].astype(int), np.arange(len(rows))
    return rows.assign(
        age=rows["age"].mask(number % 5 == 1),
        arm=rows["arm"].mask(number % 5 == 2),
        dose=rows["dose"].mask(place % 5 < 2),
        place=np.array(["home", "work", "out", "work", "home", None, "out"], object)[
            (place * 3 + number) % 7
        ],
    )


def covariates_at_prior(model, generator, size):
    """The sites, and the standardised answers and raw values of every covariate in every row."""
    (of, level), uses, subject = model.questions, np.asarray(model.uses), np.asarray(model.subject)
    scale = np.where(model.is_number, 1.0, 2.5)
    white, sd = generator.normal(size=(size, *uses.shape)), generator.exponential(size=(size, len(of), 2))
    levels, sd = generator.normal(size=(size, len(of), model.n_subjects)), sd * scale[:, None]
    answers, values = (
        np.zeros((size, len(of), len(subject))),
        np.zeros((size, len(model.n_levels), len(subject))),
    )
    first, complete = np.searchsorted(subject, subject), np.asarray(model.complete)
    for question, covariate in enumerate(of):
        weights = white[:, question] * uses[question] * scale[question]
        mean = weights[:, : complete.shape[1]] @ complete.T
        mean += np.einsum(
            "sq,sqr->sr", weights[:, complete.shape[1] :], answers - 0.5 * ~model.is_number[:, None]
        )
        changes = model.depths[covariate] >= 0
        mean += changes * sd[:, question, 1:] * levels[:, question, subject]
        rows = np.arange(len(subject)) if changes else first
        if model.is_number[question]:
            answers[:, question] = (mean + sd[:, question, :1] * generator.normal(size=mean.shape))[:, rows]
            values[:, covariate] = model.centre[covariate] + model.scale[covariate] * answers[:, question]
        else:
            asked, yes = values[:, covariate] == level[question], generator.random(mean.shape) < expit(mean)
            answers[:, question] = asked & yes[:, rows]
            values[:, covariate] += asked & ~yes[:, rows]
    sites = {"covariate_white": white, "covariate_sd": sd, "covariate_level_white": levels}
    return sites | {"imputed": values[:, np.asarray(model.owner), np.asarray(model.home)]}, values


@cache
def experiment(name):
    options = {"covariates": FORMULA, "missing_covariates": "impute", "priors": EFFECT_PRIORS}
    spec = prepare(incomplete(), **options, **MODELS[name])
    data = model_data(spec)
    priors = {name: prior.scipy() for name, prior in spec.priors.items() if name != "effect"}

    def logits_of(z, cells):
        (own, common), design = (
            geweke.parts(z),
            data.imputation.recipe.resolved(data.by_row["design"], cells, jnp),
        )
        width = spec.panel.design.width
        given = dataclasses.replace(
            data,
            effects=data.effects._replace(x=data.effects.x.at[:, :width].set(design[:, :width])),
            by_row={"sloped": data.slopes and data.slopes.columns(design)},
        )
        return jax.vmap(lambda each: geweke.row_logits(each, given, common))(own)

    def statistics(position, fresh):
        (z, sites), model = position, fresh.imputation
        logits, (asked, answers) = logits_of(z, sites["imputed"]), model.answers(sites["imputed"])
        surprise, means = fresh.seen * (fresh.yes - jax.nn.sigmoid(logits)), model.means(sites, answers)
        errors = (answers - means) / sites["covariate_sd"][:, :1]
        errors = asked * jnp.where(model.is_number[:, None], errors, answers - jax.nn.sigmoid(means))
        deviations, is_cell = (geweke.parts(z)[1] or z).deviations, model.cell[model.questions[0]] >= 0
        factor = (geweke.parts(z)[1] or z).factor
        ones = jnp.linalg.solve(factor, jnp.ones((*factor.shape[:-1], 1)))
        added = logits - logits_of(z, model.start)
        return {
            **{name: x for name, x in sites.items() if "white" in name},
            **{f"{name} squared": jnp.mean(x**2, -1) - 1 for name, x in sites.items() if "white" in name},
            "spreads": jnp.exp(-sites["covariate_sd"] / model.prior_sd[:, None]) - 0.5,
            "cells": errors.sum(axis=1, where=is_cell),
            "cells squared": jnp.sum(errors**2 - 1, 1, where=asked & is_cell)[model.is_number],
            "errors with means": jnp.sum(errors * jnp.tanh(means), axis=1),
            "errors with predictors": errors @ jnp.tanh(model.predictors(answers)) * model.uses,
            "deviations squared": jnp.mean(deviations**2, axis=-1) - 1,
            "levels squared": (deviations @ ones) ** 2 / jnp.sum(ones**2) - 1,
            "response with logit": jnp.sum(surprise * jnp.tanh(logits)),
            "response with the imputed part": jnp.sum(surprise * jnp.tanh(added)),
        }

    def chain(key, z, sites, known):
        data_key, key = random.split(key)
        stops = random.bernoulli(data_key, jax.nn.sigmoid(logits_of(z, sites["imputed"]))).reshape(2, -1)
        seen, yes = jnp.stack([stops[0] | True, ~stops[0]]), stops & jnp.stack([stops[0], ~stops[0]])
        model = dataclasses.replace(data.imputation, known=known)
        fresh = dataclasses.replace(
            data, seen=seen.reshape(data.seen.shape), yes=yes.reshape(data.seen.shape), imputation=model
        )
        state = imputing.ImputationState.start(model)
        state = state._replace(walks=state.walks._replace(step=3 * state.walks.step))

        def step(position, key):
            position, _ = imputing.impute(key, position, fresh, state, 0.0)
            return position, statistics(position, fresh)

        found = lax.scan(step, imputing.Imputed(z, sites), random.split(key, STEPS))[1]
        return jax.tree.map(lambda x: x.mean(axis=0), found)

    @jax.jit
    def chains(starts, dropped):
        with ExitStack() as patches:
            for place, (module, name, wrong) in enumerate(TERMS.values()):

                def either(*args, right=getattr(module, name), wrong=wrong, place=place):  # noqa: B008
                    return jax.tree.map(partial(jnp.where, dropped[place]), wrong(*args), right(*args))

                patches.enter_context(patch.object(module, name, either))
            return jax.vmap(chain)(*starts)

    @cache
    def starts(batch):
        covariates = covariates_at_prior(data.imputation, np.random.default_rng([1, batch]), geweke.CHAINS)
        return (
            random.split(random.key(batch), geweke.CHAINS),
            geweke.start_at_prior(data, priors, batch),
            *covariates,
        )

    def run(drop):
        dropped = np.array([name == drop for name in TERMS])
        found = jax.tree.map(
            lambda *x: np.concatenate(x), *[chains(starts(b), dropped) for b in range(BATCHES)]
        )
        found = {name: x.reshape(len(x), -1) for name, x in found.items()}
        return {name: float(errors_from(x[:, np.any(x != 0, axis=0)], 0).max()) for name, x in found.items()}

    return run


@pytest.mark.parametrize(
    "name",
    [pytest.param("linked", marks=geweke.in_ci("imputing")), pytest.param("shared", marks=pytest.mark.slow)],
)
def test_imputing_leaves_the_joint_distribution_alone(x64, name):
    distances = experiment(name)(None)
    print(f"{name}: the farthest statistic is {max(distances.values()):.1f} standard errors out")
    assert {name: x for name, x in distances.items() if not x < MOST_ERRORS} == {}


@pytest.mark.parametrize(
    "term", [pytest.param(term, marks=geweke.in_ci("imputing", False)) for term in TERMS]
)
def test_imputing_fails_with_a_term_dropped(x64, term):
    farthest = np.nanmax(list(experiment("linked")(term).values()))
    print(f"without {term}: {farthest:.1f} standard errors out")
    assert farthest > MOST_ERRORS
