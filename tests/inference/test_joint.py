"""The joint sweep against NUTS on the model function, and that function against the model as it is stated."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats
from scipy.special import expit

import lfpt
from lfpt.inference.gibbs import GibbsKernel
from lfpt.inference.hybrid import HybridKernel
from lfpt.inference.joint.sweep import JointKernel
from lfpt.models.joint_data import joint_data
from tests.helpers import MOST_ERRORS, assert_same_posterior, errors_between, fit_of_model
from tests.items import LEVELS, PRIORS, diary, joint_of_prior, quiet_joint, specified

slow = pytest.mark.slow


def test_items_of_one_shape_are_stacked_and_their_rows_find_their_prompts():
    rows = diary().sample(frac=1, random_state=0).reset_index(drop=True)
    spec = specified(rows)
    data = joint_data(spec).stacked()
    assert data.members == ((0, 2), (1,))
    assert spec.panels[0].subjects[data.prompts.subject].tolist() == rows["subject"][spec.prompts].tolist()
    for (yes, no), (name, stack, place) in zip(
        data.prompts.rows, [("worry", 0, 0), ("tired", 0, 1), ("alone", 1, 0)], strict=True
    ):
        item, level = data.items[stack], rows[name].to_numpy()[spec.prompts]
        stage = item.by_row["stage"][place] if item.gaps else 0 * item.point[place]
        np.testing.assert_array_equal(np.where(yes >= 0, stage[yes] + 1, np.where(no >= 0, 0, np.nan)), level)
        np.testing.assert_array_equal(no >= 0, level < max(LEVELS[name]))
        assert np.array_equal(item.by_row["prompt"][place][no[no >= 0]], np.flatnonzero(no >= 0))


@slow
def test_the_model_function_adds_a_level_and_the_prompts_factors(x64):
    rows = diary()
    spec = specified(rows, ["alone", "worry"])
    panels = dict(zip(spec.items, spec.panels, strict=True))
    trace = handlers.trace(handlers.seed(lfpt.models.joint, 0)).get_trace(panels, priors=PRIORS)
    site, panel = {name: np.asarray(x["value"]) for name, x in trace.items()}, panels["alone"]
    factors = dict(zip(spec.prompts, site["factors"].T, strict=True))
    logits = site["item_0_Z"][panel.subject, panel.point] + site["item_0_level"][panel.subject]
    logits += [site["loadings"][0] @ factors[row] for row in panel.row]
    np.testing.assert_allclose(trace["item_0_response"]["fn"].probs, expit(logits))
    first, second = site["loadings"][:, 0]
    within = first * second / np.sqrt((first**2 + stats.logistic.var()) * (second**2 + stats.logistic.var()))
    np.testing.assert_allclose(site["within"], within)


@slow
def test_an_item_by_itself_has_the_prior_that_the_joint_model_gives_it():
    spec = specified(diary(3), slopes="dose")
    joint = joint_of_prior(spec, 1, 4000)
    together, alone = (
        joint["tired"]._posterior.draws,
        fit_of_model(spec.items["tired"], 1, 4000, 1)._posterior.draws,
    )
    for name in "level_sd", "noise", "level", "slope_correlation":
        assert errors_between(*(np.log(np.abs(x[name][0])) for x in (together, alone))).max() < MOST_ERRORS
    level = joint._posterior.by_sample("level_covariance")
    assert (
        stats.kstest(level[:, 0, 2] / np.sqrt(level[:, 0, 0] * level[:, 2, 2]), "uniform", (-1, 2)).pvalue
        > 1e-4
    )


@slow
@pytest.mark.parametrize("sampler", ["gibbs", "hybrid"])
def test_the_sweep_agrees_with_nuts(sampler, by_nuts):
    found = quiet_joint(
        diary(), covariates="age", sampler=sampler, chains=2, warmup=300, draws=6000
    )._posterior
    assert_same_posterior(found.shared, by_nuts.shared, ["between", "within"])
    for name, item in found.items.items():
        names = ["mu0", "sigma2", "rho", "nu", "noise", "level_sd", "level", "beta", "mu", "Z"]
        assert_same_posterior(
            item.draws, by_nuts.items[name].draws, names + ["threshold"] * item.panel.is_ordinal
        )


@pytest.fixture(scope="module")
def by_nuts():
    return quiet_joint(diary(), covariates="age", sampler="nuts", chains=2, warmup=400, draws=1500)._posterior


@slow
@pytest.mark.parametrize("own", [GibbsKernel, HybridKernel])
def test_the_sweep_lowers_for_cuda(x64, monkeypatch, own):
    monkeypatch.setattr("lfpt._util.lapack._platform", lambda: "gpu")
    rows = diary().assign(site=lambda x: x["subject"].str[1:].astype(int) % 3)
    data = joint_data(specified(rows, ["worry", "tired"], slopes="dose", cluster="site")).stacked()
    keys = jax.random.split(jax.random.key(0))
    state = jax.eval_shape(jax.vmap(lambda key: JointKernel(own, data).init(key, 10)), keys)
    sweep = jax.jit(jax.vmap(lambda state: JointKernel(own, data).sample(state, (), {})))
    text = jax.export.export(sweep, platforms=["cuda"])(state).mlir_module()
    assert "callback" not in text and "@lapack" not in text
    rough = [line for line in text.splitlines() if "dot_general" in line and "f32>" in line]
    assert rough and all("[HIGHEST, HIGHEST]" in line for line in rough)
