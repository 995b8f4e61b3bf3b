"""The simulated studies against the paper's formulas, and the measures that the benchmarks take of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lfpt
from benchmarks.studies import __main__ as studies
from benchmarks.studies import calibration, covariance, coverage, fits, mean, trials
from lfpt import simulate
from tests.helpers import MOST_ERRORS, errors_from, posterior_of_prior

STUDIES = [(simulate.mean_study, case) for case in (1, 2, 3)]
STUDIES += [(simulate.covariance_study, case) for case in (1, 2, 3, 4)]


def wide(simulation, column):
    table = simulation.rows if column == "response" else simulation.truth
    return table.pivot(index="subject", columns="time", values=column).astype(float)


@pytest.mark.parametrize(("make", "case"), STUDIES)
def test_the_truth_is_that_of_the_rows(make, case):
    simulation = make(case, sparsity=0, subjects=20_000)
    signal, response = wide(simulation, "signal"), wide(simulation, "response").to_numpy()
    times, signal = signal.columns, signal.to_numpy()
    assert errors_from(response, simulation.population(times)).max() < MOST_ERRORS
    assert errors_from(response - wide(simulation, "probability").to_numpy(), 0).max() < MOST_ERRORS
    assert errors_from(signal - simulation.trend(times), 0).max() < MOST_ERRORS
    centred = signal - signal.mean(axis=0)
    assert errors_from(centred[:, 3:4] * centred, simulation.covariance(times)[3]).max() < MOST_ERRORS


def test_the_formulas_are_the_papers():
    first, second = simulate.mean_study(1), simulate.mean_study(2, subjects=5000)
    assert first.trend(3)[0, 0] == pytest.approx(0.3 + 3 * np.sin(1.5) + np.cos(1))
    assert second.trend(4)[0, 0] == pytest.approx(0.1 + 2 * np.sin(1) + np.cos(1))
    assert simulate.covariance_study().trend(2)[0, 0] == pytest.approx(0.1 + 2 * np.sin(1) + np.cos(1))
    assert [each.covariance([0, 2])[0, 1] for each in (first, second)] == pytest.approx(
        np.exp(-4) / np.r_[1, 3]
    )
    at_lag_3 = [simulate.covariance_study(case).covariance([1, 4])[0, 1] for case in (1, 2, 3, 4)]
    assert at_lag_3 == pytest.approx([np.exp(-0.5), np.exp(-0.6), 0.4, 0.7 * np.exp(-0.6) + 0.12])
    np.testing.assert_allclose(
        second.truth["probability"], special.ndtr(second.truth["signal"] / np.sqrt(1.1))
    )
    omega = wide(second, "signal")[0] - second.trend(0)[:, 0]
    assert stats.kstest(omega, stats.t(5, scale=np.sqrt(1 / 5)).cdf).pvalue > 1e-4


def test_designs_and_seeds():
    panel = lfpt.read(simulate.irregular_study().rows)
    assert (len(panel.subjects), len(panel.times), len(panel.level)) == (50, 30, 1050)
    assert simulate.mean_study(3, sparsity=0.5).rows["response"].count() == 465
    pd.testing.assert_frame_equal(simulate.mean_study(seed=4).rows, simulate.mean_study(seed=4).rows)
    assert not simulate.mean_study(seed=4).rows.equals(simulate.mean_study().rows)
    for options in {"case": 4}, {"sparsity": 25}, {"subjects": 0}, {"seed": -1}:
        with pytest.raises(lfpt.DataError, match=f"{next(iter(options))}="):
            simulate.mean_study(**options)


def test_wasserstein_distance_against_the_best_linear_map():
    first, second = np.array([[2, 0.8], [0.8, 1]]), np.array([[1, -0.3], [-0.3, 3]])
    turns = [np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in np.linspace(-3, 3, 2001)]
    best = min(
        np.linalg.norm(np.linalg.cholesky(first) - np.linalg.cholesky(second) @ turn) for turn in turns
    )
    assert covariance.wasserstein([first, second], second) == pytest.approx([best, 0], abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.shared] * (n == "studentlife")) for n in studies.NAMES[:6]]
)
def test_study_runs_to_its_tables(name, tmp_path, monkeypatch, studentlife_folder):
    """Draws from the prior stand in for the sampler, which has tests of its own."""

    def stand_in(data, priors=None, model="nonparametric", chains=2, levels=None, **_):
        panel = data if isinstance(data, lfpt.Panel) else lfpt.read(data, levels=levels)
        return lfpt.Fit(posterior_of_prior(panel, chains, 50, priors or fits.MEAN_PRIORS, model))

    monkeypatch.setattr(lfpt, "fit", stand_in)
    for module, setting, value in [
        (mean, "SPARSITIES", (0.5,)),
        (covariance, "CASES", (1,)),
        (covariance, "TRUTH_SUBJECTS", 1000),
        (coverage, "DATA_SETS", 2),
        (calibration, "DATA_SETS", 5),
    ]:
        monkeypatch.setattr(module, setting, value)
    studies.main([name, "-o", str(tmp_path)])
    tables = [pd.read_csv(path) for path in (tmp_path / name).glob("*.csv")]
    assert tables and all(len(table) > 1 for table in tables)


@pytest.mark.parametrize("effect", ["none", "growing", "passing"])
def test_a_trials_contrast_is_the_difference_between_its_arms(effect):
    trial = lfpt.simulate.trial_study(effect, subjects=40_000, sparsity=0)
    arms = trial.rows.astype({"response": float}).groupby(["arm", "time"])["response"]
    gap, error = arms.mean()["new"] - arms.mean()["usual"], np.hypot(arms.sem()["new"], arms.sem()["usual"])
    assert np.max(np.abs(gap - trial.contrast(gap.index)) / error) < MOST_ERRORS
    assert (np.max(gap / error) > 10) == (effect != "none")


def test_the_mixed_model_that_trials_are_compared_with_has_the_right_size():
    """Its likelihood ratio for no effect is chi-squared when its random intercept is the truth."""
    generator, ratios = np.random.default_rng(0), []
    rows = pd.DataFrame({"subject": np.repeat(np.arange(80), 4), "time": np.tile(np.arange(4), 80)})
    rows["arm"] = np.where(rows["subject"] < 40, "new", "usual")
    for _ in range(60):
        logits = generator.normal(0, 1.5, 80)[rows["subject"]]
        rows["response"] = logits > generator.logistic(size=len(rows))
        ratios.append(2 * (trials.mixed_model(rows, 2) - trials.mixed_model(rows, 0)))
    assert min(ratios) > 0 and errors_from(ratios, 2) < MOST_ERRORS


def test_the_ward_follows_its_truth_until_patients_drop_out():
    """Each study has sites of its own, so the studies are the independent units."""
    studies = [simulate.ward_study(subjects=240, seed=seed) for seed in range(40)]
    first = [rows.query("time == 2").groupby("arm")["response"] for rows, _ in studies]
    shares = np.array([each.value_counts(normalize=True).sort_index() for each in first])
    rows, truth = studies[0]
    assert errors_from(shares, truth.query("time == 2")["share"].to_numpy()).max() < MOST_ERRORS

    def weighted(rows):
        """Those seen on day 7 stand for those like them who left after day 2."""
        table = rows.pivot(index=["arm", "subject"], columns="time", values="response").astype(object)
        weight = 1 / table[2].map({"home": 0.9, "ward": 0.94, "intensive": 0.98, "dead": 1.0})
        seen = table[7].mask(table[2] == "dead", "dead")
        sums = pd.get_dummies(seen).mul(weight, axis=0).groupby("arm").mean()
        return sums[list(rows["response"].cat.categories)].to_numpy().ravel()

    later = [weighted(rows) for rows, _ in studies]
    assert errors_from(later, truth.query("time == 7")["share"].to_numpy()).max() < MOST_ERRORS
    np.testing.assert_allclose(truth.groupby(["arm", "time"])["share"].sum(), 1)
    assert not (rows.groupby("subject")["response"].shift() == "dead").any()


def test_the_stress_diary_has_the_effects_of_its_truth(monkeypatch):
    """With no levels or slopes, each item is a plain logistic regression."""
    for name in "LEVEL_SD", "SLOPE_SD":
        monkeypatch.setattr(simulate.stress, name, 0.0)
    rows, truth = simulate.stress_study(sparsity=0, subjects=3_000, days=2)
    values = rows[["stress", *simulate.stress.ITEMS]].astype(float)
    usual = values["stress"].groupby(rows["subject"]).transform("mean")
    terms = {f"lag({name})": x.shift() for name, x in values.items()}
    terms |= {"within(stress)": values["stress"] - usual, "between(stress)": usual}
    later = rows["time"].dt.hour > 9
    x = pd.DataFrame(terms).assign(one=1.0)[later].to_numpy()
    for item, own in truth.query("kind == 'effect'").groupby("item"):
        beta = np.zeros(x.shape[1])
        for _ in range(8):
            chance = special.expit(x @ beta)
            covariance = np.linalg.inv((x.T * chance * (1 - chance)) @ x)
            beta += covariance @ x.T @ ((values[item] > 0)[later] - chance)
        expected = own.set_index("term")["value"].reindex(terms, fill_value=0)
        assert np.max(np.abs(beta[:-1] - expected) / np.sqrt(np.diag(covariance))[:-1]) < MOST_ERRORS
