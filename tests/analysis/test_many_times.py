"""The size of a free grid, what its moves cost, and rows at many times off it."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import special

import lfpt
from lfpt.analysis import prediction, resolution, verdict
from lfpt.api import fitting, running
from lfpt.api.run_options import RunOptions
from lfpt.models import terms
from lfpt.posterior import latent_curves
from lfpt.posterior.latent_curves import marginals
from lfpt.posterior.requests import Times
from lfpt.runtime import driver
from tests.helpers import (
    MOST_ERRORS,
    assert_same_predictions,
    errors_between,
    extended,
    fit_of_model,
    fit_of_prior,
    posterior_of_prior,
    quiet_fit,
)


def scattered(subjects, each, logit=lambda time, subject: 0 * time, span=100):
    generator, subject = np.random.default_rng(0), np.repeat(np.arange(subjects), each)
    time = np.append([0, span], generator.uniform(0, span, len(subject) - 2))
    response = logit(time, subject) > generator.logistic(size=len(time))
    return pd.DataFrame({"subject": subject, "time": time, "response": response})


def record_with(panel, curves):
    posterior = posterior_of_prior(panel, 1, 4)
    return replace(
        posterior,
        draws=posterior.draws | {"Z": 0 * posterior.draws["Z"] + curves, "rho": np.full((1, 4), 50.0)},
    )


@pytest.mark.parametrize(
    ("each", "kernel", "sizes"),
    [
        (5, None, [32, 64, 128, 256]),
        (50, None, [128, 256]),
        (5, "Matern52 + Periodic(10)", [81, 162, 256]),
        (50, "Matern52 + Periodic(2)", [401]),
        (50, "Periodic(0.1)", [512]),
    ],
)
def test_a_free_grid_starts_from_the_responses_of_a_subject_and_the_kernels_cycle(each, kernel, sizes):
    spec = fitting.prepare(scattered(60, each), kernel=kernel)
    assert spec.panel.has_free_grid and resolution.grid_sizes(spec) == sizes
    assert not lfpt.read(scattered(60, each), grid=128).has_free_grid


def test_a_free_grid_of_the_default_model_goes_to_the_prompts_and_spares_a_far_visit():
    prompts = np.add.outer(np.arange(14), [0.5, 0.625, 0.75, 0.875]).ravel()
    delays = np.random.default_rng(0).uniform(0, 0.02, (30, 56))
    rows = pd.DataFrame({"subject": np.arange(30).repeat(56), "time": (prompts + delays).ravel()})
    rows["response"] = rows.index % 2
    first = resolution.grids(fitting.prepare(rows))[0]
    assert 56 <= len(first) <= 64 and np.abs(first[:, None] - prompts - 0.01).min(axis=1).max() <= 0.01
    assert np.ptp(np.diff(resolution.grids(fitting.prepare(rows, model="paper"))[0])) < 1e-9
    late = resolution.grids(fitting.prepare(pd.concat([rows, rows[:1].assign(time=730)])))[0]
    assert late[-1] == 730 and len(late) > 25


@pytest.mark.parametrize(("size", "is_coarse"), [(20, True), (80, False)])
def test_the_loss_is_that_of_the_true_curves_at_grid_points(size, is_coarse):
    def logit(time, subject):
        return 2 * np.sin(time / 6 + subject)

    panel = lfpt.read(scattered(20, 300, logit), grid=size)
    posterior = record_with(panel, logit(panel.grid, np.arange(20)[:, None]))
    true, moved = (
        special.expit(logit(time, panel.subject)) for time in (panel.time, panel.grid[panel.point])
    )
    divergence = np.mean(special.rel_entr(true, moved) + special.rel_entr(1 - true, 1 - moved))
    assert resolution.loss(posterior) == pytest.approx(divergence, rel=0.15)
    assert (
        resolution.is_coarse(posterior)
        == is_coarse
        == ("such as grid=40" in "".join(verdict.cautions(posterior)))
    )


@pytest.mark.parametrize("height", [0, 1])
def test_a_cycle_that_the_grid_erases_shows_in_the_loss(height):
    panel = lfpt.read(scattered(20, 300, lambda time, _: height * np.sin(2 * np.pi * time / 5)), grid=21)
    assert resolution.is_coarse(record_with(panel, 0)) == bool(height)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_coarse_grid_is_refined_and_a_stopped_run_resumes_on_the_finer_one(
    tmp_path, monkeypatch, unoptimised
):
    for name, value in ("COARSE_POINTS", 3), ("MOST_POINTS", 12):
        monkeypatch.setattr(resolution, name, value)
    monkeypatch.setattr(driver, "REVIEW", 10)
    monkeypatch.setattr(resolution, "is_coarse", lambda posterior: len(posterior.panel.grid) < 6)
    rows, options, sizes, run = (
        scattered(30, 5),
        {"model": "paper", "chains": 1, "warmup": 10, "draws": 60},
        [],
        running._run,
    )
    fixed = quiet_fit(rows, grid=6, **options)
    monkeypatch.setattr(
        running, "_run", lambda spec, *a, **k: sizes.append(len(spec.panel.grid)) or run(spec, *a, **k)
    )
    for _ in range(2):
        np.testing.assert_equal(
            quiet_fit(rows, checkpoint=tmp_path, **options)._posterior.draws, fixed._posterior.draws
        )
    assert sizes == [3, 6, 6]
    assert running.is_run_of(
        fixed._posterior, fitting.prepare(rows, model=options.pop("model")), RunOptions(**options)
    )


def test_a_checkpoint_on_the_grid_that_was_read_is_kept_on_it():
    spec = fitting.prepare(scattered(60, 50), kernel="Periodic(2)")
    assert [len(grid) for grid in running._grids(spec, running.digest(spec.panel.grid))] == [128]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "model"), [("shared", "nonparametric"), (None, "parametric_covariance")])
def test_rows_at_many_times_have_the_law_that_they_have_when_drawn_together(unoptimised, name, model):
    spec = extended(name, n_subjects=4, model=model, trend="constant", kernel=None)
    # Wide thresholds would pile probabilities at 0 and 1, between which a quantile has a large error.
    with patch.object(terms.base, "LEVEL_SD", 1.0):
        fit, times = fit_of_model(spec, 1, 9000), [0.4, 3, 4, 6.5, 9, 14]
    rows = pd.DataFrame({"subject": np.repeat(["s1", "new"], 6), "time": 2 * times, "age": 30, "arm": "new"})

    def apart(fit):
        with pytest.MonkeyPatch.context() as small:
            small.setattr(prediction, "NEW_TIMES", 2)
            small.setattr(prediction, "MARGINALS", 4)
            return fit.predict(rows, prob=0.5)

    assert_same_predictions(fit, lambda fit: fit.predict(rows, prob=0.5), apart)


def test_marginals_have_the_moments_of_the_joint_conditional():
    posterior, new = fit_of_prior(2, 2, draws=750)._posterior, np.array([0.4, 6.5, 11.0])
    times, near = Times.at(posterior.panel, new), posterior.by_process("Z")[0][:, 1, [0, 4, 5]]
    (mean,), (variance,), _ = marginals(posterior, new, np.tile(range(3), 2), np.repeat([1, -1], 3))
    own = mean[:, :3] + np.sqrt(variance[:, :3]) * np.random.default_rng(0).normal(size=near.shape)
    exact = latent_curves.subject_draws(posterior, times, np.array([1]), "exact")[0, :, 0]
    mu, spread = (x[0] for x in latent_curves.population_draws(posterior, times))
    for ours, theirs in (
        (np.log(np.abs(own - near)), np.log(np.abs(exact - near))),
        (np.abs(mean[:, 3:] - near), np.abs(mu - near)),
        (np.log(variance[:, 3:]), np.log(spread)),
    ):
        assert errors_between(ours, theirs).max() < MOST_ERRORS
