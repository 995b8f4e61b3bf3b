"""Curves where levels absorb. A draw's own subjects are a sample of its population, and are the oracle."""

from dataclasses import replace

import numpy as np
import pytest

import lfpt
from tests.absorbing import CASES, TIMES, absorbing_fit, exit_chances, level_chances, shares_of, simulated
from tests.helpers import KINDS, MOST_ERRORS, errors_from


def draws_of(fit, *kind, **options):
    values = fit.curve_draws(*kind, **options).to_numpy()
    return values.reshape(-1, *values.shape[2:])


def assert_no_gap(found, expected):
    gaps = found - expected
    varies = gaps.std(axis=0) > 1e-6
    assert errors_from(gaps[:, varies], 0).max() < MOST_ERRORS
    np.testing.assert_allclose(gaps[:, ~varies], 0, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("arm", [None, "new"])
def test_the_population_is_the_share_of_simulated_subjects(name, arm):
    fit = absorbing_fit(name)
    expected = shares_of(fit, simulated(fit, level_chances(fit, arm), exit_chances(fit, arm), 5)).mean(axis=1)
    found = draws_of(fit, at=arm and {"arm": arm})
    assert_no_gap(found, expected)
    assert_no_gap(draws_of(fit, "new_subject", at=arm and {"arm": arm}), expected)
    assert np.corrcoef(found[:, -1, -1], expected[:, -1, -1])[0, 1] > 0.6


def test_survival_times_the_curve_of_all_who_started_would_be_seen_to_be_wrong():
    fit = absorbing_fit("ordinal")
    found = draws_of(fit)[:, -1]
    naive = (1 - found[:, 3]) * level_chances(fit)[:, :, -1, 2].mean(axis=1)
    assert errors_from(found[:, 2] - naive, 0) > 2 * MOST_ERRORS


@pytest.mark.parametrize("name", CASES)
def test_the_typical_subject_has_the_mean_curve_and_no_cluster(name):
    fit = absorbing_fit(name)
    paths = simulated(fit, level_chances(fit, curves="mu"), exit_chances(fit, in_clusters=False), 5)
    assert_no_gap(draws_of(fit, "typical"), shares_of(fit, paths).mean(axis=1))


@pytest.mark.parametrize("name", CASES)
def test_subjects_are_alive_up_to_their_last_row_and_then_absorbed_or_walked_on(name):
    fit = absorbing_fit(name)
    panel, levels, found = fit.panel, level_chances(fit), draws_of(fit, "subjects")
    expected = shares_of(fit, simulated(fit, levels, exit_chances(fit), given=True))
    living = panel._living
    expected[:, living.subject, living.point] = (
        levels[:, living.subject, living.point] @ np.eye(len(panel.levels))[panel._transient]
    )
    np.testing.assert_allclose(
        found[:, panel.subject, panel.point], expected[:, panel.subject, panel.point], atol=1e-3
    )
    later = np.ones(found.shape[1:3], bool)
    later[panel.subject, panel.point] = False
    assert_no_gap(found[:, later], expected[:, later])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("kind", KINDS)
def test_at_any_times_shares_sum_to_one_and_the_absorbed_never_fall(name, kind):
    fit = absorbing_fit(name)
    fit = type(fit)(fit._posterior.thinned(20))
    found = draws_of(fit, kind, times=[-3, 0, 0.4, 1, 3, 3.999, 4, 5, 5.5, 9])
    exits = found[..., fit.panel.absorbing]
    np.testing.assert_allclose(found.sum(axis=-1), 1, atol=1e-6)
    assert found.min() >= 0
    assert np.diff(exits, axis=-2).min() >= 0
    assert not exits[..., :2, :].any()
    assert (exits[..., -1, :].mean(axis=0) > exits[..., -3, :].mean(axis=0)).any()


def test_a_time_has_the_same_shares_whatever_else_is_asked():
    fit = absorbing_fit("two exits")
    alone, among = draws_of(fit, times=[4])[:, 0], draws_of(fit, times=[0.5, 3, 4, 7])[:, 2]
    np.testing.assert_allclose(alone, among, atol=1e-5)
    assert len(TIMES) == draws_of(fit).shape[1]


def test_the_band_of_a_level_reaches_zero_until_someone_is_seen_there():
    posterior = absorbing_fit("two exits")._posterior
    panel = posterior.panel
    later = replace(panel, level=np.where((panel.level == 1) & (panel.time < 2), 2, panel.level))
    table = lfpt.Fit(replace(posterior, panel=later)).curves().query("level == 1")
    assert (table["lower"] == 0).tolist() == [True, True, False, False, False]
    assert (table["mean"] > 0).all()
