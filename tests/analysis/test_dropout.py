"""Dropout assumptions, against subjects who are simulated from one draw and leave when they do badly."""

import dataclasses
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive
from scipy import special, stats

import lfpt
from lfpt.analysis.contrasts import Contrast
from lfpt.analysis.curves import Curves
from lfpt.analysis.dropout import under
from lfpt.api import running
from lfpt.models.functions import model as model_function
from lfpt.models.model_data import model_data
from lfpt.models.terms.covariates import Covariates
from lfpt.posterior.cluster_curves import ClusterCurves
from lfpt.posterior.draws import Posterior, Settings
from lfpt.posterior.hazards import Hazards
from lfpt.posterior.profiles import profiles
from tests.helpers import MOST_ERRORS, errors_from, extended, fit_of_prior

A, B = {"arm": "new"}, {"arm": "usual"}
TIMES, SUBJECTS, SITES, REPEATS, DRAWS = np.array([0.0, 1, 2, 4]), 2400, 6, 30, 40
MODELS = {
    "linked": {"n_levels": 3, "trend": "learned"},
    "ward": {"n_levels": 5, "family": "cumulative", "absorbing": [0, 4], "cluster": "site"},
    "onset": {"n_levels": 2, "absorbing": 1},
}
ASSUMPTIONS = {
    "jump": "jump_to_reference",
    "copy": "copy_reference",
    "shift": lfpt.Dropout(shift=-1.5),
    "level": lfpt.Dropout(level=1),
}


def posterior_of(spec, draws):
    settings = Settings(
        sampler="gibbs", seed=0, warmup=0, iterations=1, thinning=1, seconds=0, until_converged=False
    )
    return Posterior(**running._fields(spec), settings=settings, draws=draws, statistics={})


def one_draw(spec, generator):
    """Only the shapes are the model function's, which takes long to compile."""
    with jax.enable_x64(True):
        model = partial(model_function, model_data(spec), False)
        sites = jax.eval_shape(
            Predictive(model, num_samples=1, return_sites=[*spec.quantities]), jax.random.key(0)
        )
    fixed = {"sigma2": 2, "share": 0.5, "rho": 3, "nu": 9, "noise": 0.3, "variance": 2, "loading": 0.8}
    fixed |= {"mu0": -1.5, "stayer_share": 0.1, "gap_coefficients": 0.2, "last_level": [0.7, 0, -0.7]}
    draws = {}
    for name, site in sites.items():
        own = name.removeprefix("link_").removeprefix("hazard_")
        value = fixed.get(own, 0.5 if own.endswith("_sd") else generator.normal(0, 0.4, site.shape))
        draws[name] = np.array(np.broadcast_to(value, site.shape), float)
    sigma = 1 + np.exp(-abs(TIMES[:, None] - TIMES) / 3)
    for name in sorted(draws.keys() & {"Z", "link_Z"}):
        draws[name] = generator.multivariate_normal(np.zeros(len(TIMES)), sigma, sites[name].shape[:-1])
    if "Z" in draws:
        draws["Z"] += draws["mu"][..., None, :]
    if "link_Z" in draws:
        draws["Z"] += 0.8 * draws["link_Z"][:, None]
        draws["variance"] += 0.8**2 * 2
    if "cluster_effect" in draws:
        sums = draws["cluster_effect"][:, spec.panel.clusters.member[:, 0]]
        draws["Z"] += sums @ spec.living.clusters.basis(spec.panel, TIMES).T
    if "stayer" in draws:
        draws["stayer"][:] = generator.choice([-1, 0, 1], SUBJECTS, p=[0.1, 0.8, 0.1])
        draws["Z"] += spec.model.stayers.shift(draws["stayer"])[:, None, :, None]
    parts = {"coefficients": spec.living} if spec.has_curves else {}
    for name, part in (
        parts | ({"hazard_coefficients": spec.hazard} if spec.panel.absorbing else {})
    ).items():
        arm = next(x for term, x in part.terms.columns.items() if isinstance(term, Covariates))
        draws[name][..., np.isin(part.terms.column, arm)] = 2
    return {name: x[None] for name, x in draws.items()}


class World:
    """One draw of a model, with a large effect of the arm. Even subjects are in the arm `a`."""

    def __init__(self, n_levels, **options):
        number = np.arange(SUBJECTS).repeat(len(TIMES))
        rows = pd.DataFrame(
            {"subject": number, "time": np.tile(TIMES, SUBJECTS), "site": number // 2 % SITES}
        )
        rows["arm"] = np.where(number % 2, "usual", "new")
        rows["response"] = np.where(rows["time"] == 4, number // 2 % n_levels, n_levels // 2 * (n_levels > 2))
        spec = extended("", n_levels, rows=rows, stayers=n_levels == 3, covariates="arm", **options)
        self.panel, self.generator = spec.panel, np.random.default_rng(0)
        self.posterior = posterior_of(spec, one_draw(spec, self.generator))
        self.chances = [self._living(at) for at in (A, B)]
        self.exits = [self._exits(at) for at in (A, B)]

    def _living(self, at):
        """By subject, time and living level."""
        if not self.posterior.has_curves:
            return np.ones((SUBJECTS, len(TIMES), 1))
        return lfpt.Fit(self.posterior.living).curve_draws("subjects", at=at).to_numpy()[0, 0]

    def _exits(self, at):
        """By interval, subject, last level and exit."""
        if not self.panel.absorbing:
            return np.zeros((len(TIMES) - 1, SUBJECTS, len(self.panel.levels), 0))
        hazards, x = Hazards(self.posterior), profiles(self.panel, TIMES, None, at)
        sites = np.zeros((SUBJECTS, 0), int) if self.panel.clusters is None else self.panel.clusters.member
        added = ClusterCurves.at(self.posterior.hazard, TIMES).fitted(sites)[:, None]
        each = [hazards.chances(k, hazards.logits(k, x[:, k]) + added[..., k]) for k in range(1, len(TIMES))]
        return np.array([np.broadcast_to(x[:, :, 0], (*x.shape[:2], SUBJECTS)).T for x in each])

    def simulated(self, who, arm, assumption=None):
        """Levels by subject and time, and whether they have left. Dropouts of `a` follow the assumption."""
        living, absorbing = self.panel._transient, np.array(self.panel.absorbing, int)
        levels, gone = np.zeros((len(who), len(TIMES)), int), np.zeros((len(who), len(TIMES)), bool)
        for k in range(len(TIMES)):
            now = np.where(gone[:, k] & (assumption == "jump"), 1, arm)
            shift = -1.5 * (gone[:, k, None] & (assumption == "shift"))
            below = np.array(self.chances)[now, who, k].cumsum(axis=1)[:, :-1].clip(0, 1)
            latent = self.generator.logistic(size=(len(who), 1)) + shift
            levels[:, k] = living[np.sum(latent > special.logit(below), axis=1)]
            if k:
                last = levels[:, k - 1]
                exits = np.array(self.exits)[now, k - 1, who, np.searchsorted(living, last) % len(living)]
                odds = np.column_stack(
                    [exits * np.exp(shift * np.sign(absorbing - last[:, None])), 1 - exits.sum(1)]
                )
                fate = np.argmax(odds / self.generator.exponential(size=odds.shape), axis=1)
                levels[:, k] = np.where(fate < len(absorbing), np.append(absorbing, 0)[fate], levels[:, k])
                levels[:, k] = np.where(np.isin(last, absorbing), last, levels[:, k])
            leaves = self.generator.random(len(who)) < np.where(levels[:, k] == living[0], 0.35, 0.15)
            gone[:, k + 1 :] |= (leaves & np.isin(levels[:, k], living))[:, None]
        return np.where(gone & (assumption == "level"), 1, levels), gone

    def truth(self, assumption=None):
        """The shares of the arm `a`, by time and level."""
        who = np.tile(np.arange(0, SUBJECTS, 2), REPEATS)
        levels, gone = self.simulated(who, 0, assumption)
        if assumption == "copy":  # Each dropout takes the levels of one of b, of their site, who began alike.
            others = np.tile(np.arange(SUBJECTS), REPEATS)
            theirs, sites = self.simulated(others, 1)[0], SITES if self.panel.clusters else 1
            for visits in range(1, len(TIMES)):
                own, digits = np.flatnonzero(np.sum(~gone, axis=1) == visits), SITES * 5 ** np.arange(visits)
                keys, wanted = (
                    x[:, :visits] @ digits + i // 2 % sites for x, i in ((theirs, others), (levels, who))
                )
                order = np.argsort(keys)
                first, last = np.searchsorted(keys[order], [wanted[own], wanted[own] + 1])
                found = last > first
                assert found.mean() > 0.97
                levels[own[found]] = theirs[order[self.generator.integers(first[found], last[found])]]
        return np.eye(len(self.panel.levels))[levels].mean(axis=0)

    def fit(self):
        """A study of these subjects, and copies of the draw, which is one from its posterior."""
        levels, gone = self.simulated(np.arange(SUBJECTS), np.arange(SUBJECTS) % 2)
        gone[:, 1:] |= np.isin(levels[:, :-1], self.panel.absorbing)
        panel = dataclasses.replace(self.panel, level=levels.ravel())._subset(~gone.ravel())
        draws = {name: x.repeat(DRAWS, axis=1) for name, x in self.posterior.draws.items()}
        return lfpt.Fit(dataclasses.replace(self.posterior, panel=panel, draws=draws))


@cache
def study(model):
    """The world, a fit, and its contrast with the share at random of the fit's own subjects and sites."""
    world = World(**MODELS[model])
    fit, shares = world.fit(), np.tile(world.truth(), (DRAWS, 1, 1))
    return world, fit, Contrast(Curves.asked(fit._posterior, "population"), (A, B), shares, shares)


def smaller(model, size=96):
    """The posterior of the first subjects, under fewer draws."""
    posterior = study(model)[1]._posterior.thinned(20)
    panel = posterior.panel._subset(posterior.panel.subject < size)
    sites = panel.clusters and dataclasses.replace(panel.clusters, member=panel.clusters.member[:size])
    panel = dataclasses.replace(panel, subjects=panel.subjects[:size], clusters=sites)
    kept = {
        name: tuple(np.s_[: size if n == SUBJECTS else n] for n in x.shape)
        for name, x in posterior.draws.items()
    }
    return dataclasses.replace(
        posterior, panel=panel, draws={k: x[kept[k]] for k, x in posterior.draws.items()}
    )


@pytest.fixture(scope="module")
def fit():
    """Draws that differ, with a small effect of the arm."""
    posterior = smaller("linked")
    sizes = np.random.default_rng(0).normal(0.2, 0.04, (1, 20, 1, 1))
    draws = posterior.draws | {"coefficients": posterior.draws["coefficients"] * sizes}
    return lfpt.Fit(dataclasses.replace(posterior, draws=draws))


@pytest.mark.parametrize("assumption", ASSUMPTIONS)
@pytest.mark.parametrize("model", MODELS)
def test_each_assumption_gives_the_shares_of_subjects_who_follow_it(model, assumption):
    world, _, contrast = study(model)
    found, truth = under(contrast, ASSUMPTIONS[assumption]), world.truth(assumption)
    assert found.second is contrast.second and np.array_equal(found.first[:, 0], contrast.first[:, 0])
    np.testing.assert_allclose(found.first.sum(axis=-1), 1)
    # The draws' spread is the doubt about who leaves. The rest is the error of two simulations.
    error = np.sqrt(found.first.var(axis=0) + 2 * (truth * (1 - truth) + 1e-4) / (SUBJECTS / 2 * REPEATS))
    assert np.max(np.abs(found.first.mean(axis=0) - truth) / error) < MOST_ERRORS
    assert np.max(np.abs(contrast.first[0] - truth) / error) > MOST_ERRORS, "at random would pass too"


def test_a_stated_level_has_the_interval_of_a_share_that_is_counted():
    """Subjects do not differ, and a third leave. Those who are there and say yes are a binomial count."""
    rows = pd.DataFrame({"subject": np.r_[:600, :400], "time": np.repeat([0, 1], [600, 400])})
    rows = rows.assign(response=rows["subject"] % 2, arm="new")
    rows = pd.concat([rows, rows.assign(subject=rows["subject"] + 600, arm="usual")])
    spec, size = extended("", 2, rows=rows, covariates="arm", model="parametric_covariance"), 2000
    logits = special.logit(np.random.default_rng(0).beta(200, 200, (1, size, 1)))
    draws = {name: np.zeros((1, size)) for name in spec.hyperparameters}
    draws |= {"mu": logits.repeat(2, axis=2), "variance": np.zeros((1, size, 2))}
    draws |= {"Z": np.broadcast_to(logits[..., None], (1, size, 1200, 2)), "coefficients": 0 * logits}
    posterior = posterior_of(spec, draws)
    found = under(Contrast.between(posterior, A, B, "population", [1]), lfpt.Dropout(level=0)).first[:, 0, 1]
    exact = stats.beta(200, 400)
    assert errors_from(found, exact.mean()) < MOST_ERRORS
    assert errors_from((found - exact.mean()) ** 2, exact.var()) < MOST_ERRORS


@pytest.mark.parametrize("measure", ["difference", "common_odds_ratio", "time_in"])
def test_no_shift_is_at_random_and_a_small_one_is_near(fit, measure):
    options = {"measure": measure, "levels": 2 if measure == "time_in" else None}
    at_random = fit.contrast(A, B, **options)
    assert fit.contrast(A, B, dropout=lfpt.Dropout(shift=(0, 0)), **options).equals(at_random)
    near = fit.contrast(A, B, dropout=lfpt.Dropout(shift=1e-9), **options)
    np.testing.assert_allclose(near, at_random, atol=1e-7)


def test_before_anyone_leaves_every_assumption_is_at_random(fit):
    for dropout in ASSUMPTIONS.values():
        assert fit.contrast(A, B, times=[0], dropout=dropout).equals(fit.contrast(A, B, times=[0]))


@pytest.mark.parametrize("model", MODELS)
def test_a_huge_shift_is_the_end_of_the_scale_off_the_grid_too(model):
    fit, top = lfpt.Fit(smaller(model)), MODELS[model]["n_levels"] - 1
    first, second = (
        fit.contrast(A, B, times=[0.95, 4, 6], dropout=lfpt.Dropout(**x))
        for x in ({"shift": (1e4, 1e4)}, {"level": (top, top)})
    )
    np.testing.assert_allclose(
        first[["mean", "lower", "upper"]], second[["mean", "lower", "upper"]], atol=1e-6
    )


def test_the_tipping_point_is_where_the_contrast_first_changes_its_conclusion(fit):
    table = fit.tipping_point(A, B, shifts=([3, 1, 2, 6, -1, -3, -6], [0.5]))
    estimates = ["time", "mean", "lower", "upper", "p_positive"]
    assert list(table) == ["shift_a", "shift_b", *estimates, "changed", "tipping"] and len(table) == 16
    for shift in (0, 0), (2, 0), (-3, 0.5):
        row = table.set_index(["shift_a", "shift_b"]).loc[shift, estimates].astype(float)
        one = fit.contrast(A, B, measure="win_probability", times=[4], dropout=lfpt.Dropout(shift=shift))
        np.testing.assert_allclose(row, one.iloc[0])
    own = table.query("shift_b == 0").set_index("shift_a")
    assert own["mean"].is_monotonic_increasing and own.loc[0, "lower"] > 0.5
    assert own["changed"].equals(own["lower"] <= 0.5) and own["changed"].sum() > 1
    assert own.index[own["tipping"]].tolist() == [own.index[own["changed"]].max()]
    assert len(fit.tipping_point(A, B, shifts=[1], measure="ratio", cumulative=True, times=[2, 4])) == 16
    whole = fit.tipping_point(A, B, shifts=[0], measure="time_in", levels=2)
    assert whole["mean"].item() == fit.contrast(A, B, measure="time_in", levels=2)["mean"].item()


def test_subjects_who_never_answered_are_counted_in_a_warning(fit):
    panel = fit.panel._subset(fit.panel.subject != 3)
    with pytest.warns(UserWarning, match=r"1 subject never answered \(3\)"):
        lfpt.Fit(dataclasses.replace(fit._posterior, panel=panel)).tipping_point(A, B, shifts=[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.contrast(A, B, dropout="jump"), "dropout= must be one of"),
        (lambda fit: fit.contrast(A, B, dropout=1.0), "or an lfpt.Dropout"),
        (lambda fit: fit.contrast(A, B, dropout="copy_reference", kind="typical"), 'kind="population"'),
        (lambda fit: fit.contrast(A, B, dropout=lfpt.Dropout(level=7)), "7, which is not among the levels"),
        (lambda fit: fit.contrast(A, {}, dropout=lfpt.Dropout(shift=0)), "needs two arms"),
        (lambda fit: fit.tipping_point(A, A), "needs two arms"),
        (lambda fit: fit.tipping_point(A, B, shifts=2), "shifts= must be a list"),
        (lambda fit: fit.tipping_point(A, B, shifts=[1, np.nan]), "finite numbers"),
        (lambda fit: fit_of_prior(draws=2).tipping_point(A, B), "no covariates"),
        (lambda fit: lfpt.Dropout(), "either shift="),
        (lambda fit: lfpt.Dropout(shift=1, level=2), "either shift="),
        (lambda fit: lfpt.Dropout(shift="1"), "finite numbers"),
        (lambda fit: lfpt.Dropout(shift=[1, 2, 3]), "or a pair"),
    ],
)
def test_impossible_requests_are_refused(fit, call, message):
    with pytest.raises(lfpt.DataError, match=message):
        call(fit)
