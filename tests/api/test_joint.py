"""`fit_joint` from the call to the file."""

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Gamma

import lfpt
from lfpt.runtime import driver
from tests.items import LEVELS, diary, quiet_joint, usual_joint

slow = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("joint-answers")
PAIR = ["worry", "tired"]
SHORT = {"chains": 2, "warmup": 20}


@pytest.fixture(scope="module")
def of_prior():
    return usual_joint()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shards": 2}, "takes no shards="),
        ({"absorbing": 3}, "takes no absorbing="),
        ({"missing_covariates": "impute"}, 'takes no missing_covariates="impute"'),
        ({"family": "sequential"}, "takes no family="),
        ({"model": "paper"}, "takes no model="),
        ({"kernel": "Matern52"}, "takes no kernel="),
        ({"response": "worry"}, "responses="),
        ({"sampler": "paper"}, "sampler="),
        ({"colour": "red"}, "has no option 'colour'"),
        ({"responses": ["worry"]}, "two columns or more"),
        ({"responses": "worry"}, "two columns or more"),
        ({"responses": ["worry", "sad"]}, "no column 'sad'"),
        ({"chains": 0}, "chains="),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.fit_joint(diary(), **{"responses": PAIR} | options)


def test_the_model_function_refuses_items_of_other_rows():
    rows = diary()
    panels = {"worry": lfpt.read(rows, response="worry"), "tired": lfpt.read(rows[::-1], response="tired")}
    with pytest.raises(lfpt.DataError, match="differ in their rows' subjects or times"):
        lfpt.models.joint(panels)
    with pytest.raises(lfpt.DataError, match="a Panel for each item"):
        lfpt.models.joint(panels["worry"])


def test_too_little_memory_is_named_before_anything_is_compiled(monkeypatch):
    monkeypatch.setattr("lfpt.runtime.footprint.FIXED_BYTES", 1e15)
    with (
        pytest.warns(match="no use for a prior on 'noise'"),
        pytest.raises(lfpt.DataError, match="fewer items"),
    ):
        lfpt.fit_joint(diary(), PAIR, priors=lfpt.Priors(noise=Gamma(1, 1)))


def test_an_item_is_a_fit_that_cannot_be_sampled_alone(of_prior):
    assert of_prior.responses == list(of_prior) == list(LEVELS)
    assert set(of_prior["alone"].curves()["level"]) == {0, 1}
    for refit in lfpt.Fit.extend, lfpt.cross_validate:
        with pytest.raises(lfpt.DataError, match="one item of a joint fit"):
            refit(of_prior["worry"])
    with pytest.raises(lfpt.DataError, match=r"no item 'sad'\. The items are 'worry', 'alone'"):
        of_prior["sad"]


def test_it_is_saved_loaded_and_summarised(of_prior, tmp_path):
    of_prior.save(tmp_path / "joint.nc")
    with pytest.warns(lfpt.ConvergenceWarning):
        loaded = lfpt.load(tmp_path / "joint.nc")
    summary = loaded.summary()
    assert {"between[worry, alone]", "within[worry, alone]", "worry: rho", "alone: level_sd"} < {
        *summary.index
    }
    assert not loaded.converged and not any("loadings" in name for name in summary.index)
    pd.testing.assert_frame_equal(summary, of_prior.summary())
    pd.testing.assert_frame_equal(*(x.predict(diary(), "alone", prob=0.9) for x in (loaded, of_prior)))
    draws = loaded.idata["posterior"]
    assert draws["between"].dims == ("chain", "draw", "pair") and draws["worry: level"].shape == (2, 20, 8)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "joint.nc").read_bytes()[:20_000])
    with pytest.raises(lfpt.DataError, match="damaged"):
        lfpt.load(tmp_path / "cut.nc")


def test_it_prints_what_was_fitted_and_whether_to_trust_it(of_prior):
    text = repr(of_prior)
    assert text.startswith("Items      worry (4 levels, 42), alone (2 levels, 42), tired (4 levels, 42)\n")
    assert "Converged  NO" in text and f"{of_prior.associations()['mean'][2]:.2f}" in text.splitlines()[-1]


def assert_same_draws(first, second):
    first, second = (each._posterior.run(True).values for each in (first, second))
    assert first.keys() == second.keys()
    for name, values in first.items():
        np.testing.assert_array_equal(values, second[name], name)


@slow
def test_a_run_that_is_stopped_or_saved_goes_on_as_an_unbroken_one(tmp_path, monkeypatch):
    with pytest.warns(lfpt.ConvergenceWarning, match="Lagging"):
        whole = lfpt.fit_joint(diary(), PAIR, levels=LEVELS["worry"], **SHORT, draws=150, progress=False)
    options = {**SHORT, "priors": None}
    quiet_joint(diary(), PAIR, **options, draws=40).save(tmp_path / "joint.nc")
    with pytest.warns(lfpt.ConvergenceWarning):
        assert_same_draws(lfpt.load(tmp_path / "joint.nc").extend(110, progress=False), whole)

    def interrupt(bar, done, _):
        if done > 40:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(driver, "show", interrupt)
        stopped = quiet_joint(diary(), PAIR, **options, draws=150, checkpoint=tmp_path / "run")
    assert 0 < stopped._posterior.settings.iterations < 150
    assert_same_draws(quiet_joint(diary(), PAIR, **options, draws=150, checkpoint=tmp_path / "run"), whole)
    with pytest.raises(lfpt.DataError, match=r"differs in its .*responses"):
        quiet_joint(diary(), PAIR[::-1], **options, draws=150, checkpoint=tmp_path / "run")


@slow
def test_lags_slopes_and_clusters_go_through_a_fit_and_its_file(tmp_path):
    rows = diary(12, np.arange(8.0)).assign(site=lambda x: x["subject"].str[1:].astype(int) % 3)
    options = {"covariates": "lag(worry) + lag(tired)", "varying": "arm", "slopes": "dose", "cluster": "site"}
    joint = quiet_joint(rows, PAIR, **options, **SHORT, draws=20)
    joint.save(tmp_path / "joint.nc")
    with pytest.warns(lfpt.ConvergenceWarning):
        loaded = lfpt.load(tmp_path / "joint.nc")
    assert len(joint.network()) == 4 and loaded.network().equals(joint.network())
    later = pd.concat([rows, rows.head(8).assign(subject="new")], ignore_index=True)
    found = loaded.predict(later, "worry", prob=0.9)
    assert found.equals(joint.predict(later, "worry", prob=0.9))
    np.testing.assert_allclose(found.iloc[:, :4].sum(axis=1), 1)
    assert len(loaded["tired"].effects("slopes")) == 12 and "Clusters" in repr(loaded)
