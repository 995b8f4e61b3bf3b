"""Which model a call gets."""

import numpy as np
import numpyro.distributions as dist
import pytest

import lfpt
from benchmarks.truths import TRUTHS
from lfpt.api import comparing, fitting, running
from lfpt.models.functions import data_for
from lfpt.posterior.draws import Posterior
from tests.helpers import study

RHO = lfpt.Priors(rho=dist.Uniform(1, 6))
DEFAULT, PAPER = "Constant() + Matern32()", "Matern52()"


def prepared(rows=None, **options):
    return fitting.prepare(study(3) if rows is None else rows, **fitting.split_options("fit", options)[0])


@pytest.mark.parametrize(
    ("options", "trend", "stages", "kernel"),
    [
        ({}, "learned", "linked", DEFAULT),
        ({"stages": "shared", "sampler": "nuts"}, "learned", "shared", DEFAULT),
        ({"priors": lfpt.Priors(nu=dist.Uniform(4, 9))}, "learned", "linked", DEFAULT),
        ({"model": "paper"}, "constant", "separate", PAPER),
        ({"model": "nonparametric"}, "constant", "separate", PAPER),
        ({"model": lfpt.models.ordinal}, "constant", "separate", PAPER),
        ({"sampler": "paper"}, "constant", "separate", PAPER),
        ({"priors": RHO}, "constant", "separate", PAPER),
        ({"trend": "constant"}, "constant", "separate", PAPER),
        ({"trend": "spline", "stages": "shared"}, "spline", "shared", PAPER),
        ({"kernel": "Matern12"}, "constant", "separate", "Matern12()"),
        ({"kernel": "Matern12", "trend": "learned"}, "learned", "linked", "Matern12()"),
        ({"kernel": "Matern12", "stages": "linked"}, "learned", "linked", "Matern12()"),
        ({"priors": RHO, "trend": "learned"}, "learned", "linked", DEFAULT),
        ({"model": "paper", "stages": "linked"}, "constant", "linked", PAPER),
    ],
)
def test_the_options_settle_the_model(options, trend, stages, kernel):
    spec = prepared(**options)
    assert (spec.model.keywords["trend"], spec.model.keywords["stages"], repr(spec.kernel)) == (
        trend,
        stages,
        kernel,
    )
    assert ("the default model" if trend == "learned" else "the paper's model") in spec.model.summary(
        spec.panel
    )


def test_a_long_series_gets_two_lengths_and_replicates_do_not_make_one():
    diary, visits = TRUTHS["moods"].rows(0), TRUTHS["onset"].rows(0)
    assert repr((spec := prepared(diary)).kernel) == "Constant() + TwoLengths()"
    assert (spec.priors["rho"].name, spec.priors["rho"].parameters[0]) == ("LogUniform", 1)
    assert repr(prepared(visits.loc[visits.index.repeat(5)]).kernel) == DEFAULT


def test_the_papers_model_has_the_priors_and_the_keywords_that_it_always_had():
    spec = prepared(model="paper")
    assert spec.model.keywords == {
        "name": "nonparametric",
        "knots": None,
        "stages": "separate",
        "trend": "constant",
    }
    assert [f"{x:.3g}" for x in spec.priors.values()] == [
        "Normal(0, 10)",
        "Gamma(1, 0.05)",
        "Uniform(0.222, 16)",
        "Uniform(4, 30)",
        "InverseGamma(5, 0.001)",
    ]
    assert data_for(spec.panel).learned is None


def test_a_default_fits_priors_give_the_default_again_and_a_refit_keeps_its_model():
    spec = prepared()
    posterior = Posterior(**running._fields(spec), settings=None, draws={}, statistics={})
    again = prepared(priors=lfpt.Fit(posterior).priors)
    assert (again.model, again.priors) == (spec.model, spec.priors)
    with pytest.warns(UserWarning, match="no use for a prior on .*'share'"):
        prepared(model="constant_mean", priors=lfpt.Fit(posterior).priors)
    assert comparing._changed(posterior, RHO).model == spec.model


def test_rho_reaches_the_spacing_of_the_visits_however_far_the_last_one_is():
    rows = study(times=np.array([*range(15), 730.0]))
    assert prepared(rows).priors["rho"].parameters == (1, 4 * 730)


@pytest.mark.parametrize("name", TRUTHS)
def test_a_model_has_stayers_where_some_subjects_abstain(name):
    assert bool(prepared(TRUTHS[name].rows(0)).model.stayers) == (name == "abstainers")


@pytest.mark.parametrize(("levels", "rise"), [([0, 1], 1), ([1, 0], 1), ([0, 1, 2], -1), ([2, 1, 0], -1)])
def test_stayers_are_found_at_either_end(levels, rise):
    assert prepared(TRUTHS["abstainers"].rows(0), levels=levels).model.stayers.rise == rise


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "glmm", "trend": "learned"}, "Leave trend= out"),
        ({"sampler": "paper", "trend": "learned"}, "paper's sampler takes no"),
        ({"sampler": "paper", "model": "paper", "stages": "linked"}, "no shared or linked stages"),
    ],
)
def test_what_cannot_go_together_is_named(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.fit(study(3), **options)
