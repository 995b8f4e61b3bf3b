"""Slopes, lags and imputed covariates in the samplers: against NUTS, on shards, resumed, and for CUDA."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

import lfpt
from lfpt.api.fitting import prepare
from lfpt.inference.hybrid import HybridKernel
from lfpt.inference.samplers import HAMILTONIAN
from lfpt.models.functions import model
from lfpt.models.model_data import model_data
from tests.helpers import EFFECT_PRIORS, assert_same_posterior, compared, quiet_fit, trial
from tests.inference.test_imputing import incomplete

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
slow = pytest.mark.slow


def with_deaths(rows):
    """The highest level absorbs, and is reached late."""
    rows = rows.assign(response=rows["response"].mask((rows["response"] == 2) & (rows["time"] < 2), 1))
    is_exit = rows["response"] == 2
    return rows[is_exit.groupby(rows["subject"]).cumsum() == is_exit].assign(
        site=lambda x: x["subject"].str[-1]
    )


IMPUTE = {"missing_covariates": "impute"}
CASES = {
    "two slopes and a lag": (
        trial(2, 16, np.arange(5.0)),
        {"covariates": "lag(response)", "slopes": "within(dose) + time"},
    ),
    "linked slopes": (trial(3, 16, np.arange(4.0)), {"slopes": "dose"}),
    "numbers": (
        with_deaths(incomplete(20)),
        {"covariates": "age + within(dose) + between(dose) + lag(dose)", "absorbing": 2, **IMPUTE},
    ),
    "factors": (incomplete(20, 2), {"covariates": "arm + place", "slopes": "dose", **IMPUTE}),
    "separate": (incomplete(8), {"covariates": "arm + dose", "stages": "separate", **IMPUTE}),
}


def options_of(name):
    rows, options = CASES[name]
    return {"data": rows, "priors": dataclasses.replace(EFFECT_PRIORS, rho=None), **options}


def comparable(fit):
    """The spreads of scales and events have funnels that NUTS does not reach the bottom of."""
    return [name for name in compared(fit) if not name.endswith(("event_sd", "scale_sd", "slope_loading"))]


@slow
@pytest.mark.parametrize(
    ("name", "sampler"),
    [("two slopes and a lag", "gibbs"), ("linked slopes", "hybrid"), ("numbers", "hybrid")],
)
def test_sweeps_agree_with_nuts(name, sampler):
    nuts = quiet_fit(**options_of(name), sampler="nuts", chains=2, warmup=400, draws=1500)
    fit = quiet_fit(**options_of(name), sampler=sampler, chains=2, warmup=300, draws=4000)
    assert_same_posterior(fit._posterior.draws, nuts._posterior.draws, comparable(fit))


@slow
def test_imputed_factors_agree_with_nuts_beside_gibbs_draws_of_them(x64):
    fit = quiet_fit(**options_of("factors"), sampler="gibbs", chains=2, warmup=300, draws=6000)
    kernel = DiscreteHMCGibbs(NUTS(partial(model, model_data(fit._posterior)), max_tree_depth=7))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=6000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = {name: x.reshape(2, -1, *x.shape[1:]) for name, x in mcmc.get_samples().items()}
    assert_same_posterior(fit._posterior.draws, draws, comparable(fit))


@slow
def test_shards_find_the_slopes_of_one_device():
    options = options_of("linked slopes") | {"sampler": "hybrid", "chains": 2, "warmup": 300, "draws": 4000}
    whole, sharded = quiet_fit(**options), quiet_fit(**options, seed=1, shards=2, devices=jax.devices()[:2])
    assert_same_posterior(whole._posterior.draws, sharded._posterior.draws, comparable(whole))


@slow
@pytest.mark.parametrize("name", ["factors", "separate"])
def test_a_saved_or_checkpointed_run_goes_on_as_an_unbroken_one(name, tmp_path):
    options = options_of(name) | {"chains": 2, "warmup": 20}
    whole = quiet_fit(**options, draws=60, checkpoint=tmp_path / "run")
    quiet_fit(**options, draws=25).save(tmp_path / "fit.nc")
    extended = lfpt.load(tmp_path / "fit.nc").extend(35, progress=False)
    for fit in extended, quiet_fit(**options, draws=60, checkpoint=tmp_path / "run"):
        np.testing.assert_equal(fit._posterior.draws, whole._posterior.draws)


@slow
@pytest.mark.parametrize(("name", "build"), [("factors", lfpt.GibbsKernel), ("linked slopes", HybridKernel)])
def test_they_lower_for_cuda(x64, monkeypatch, name, build):
    monkeypatch.setattr("lfpt._util.lapack._platform", lambda: "gpu")
    kernel = build(model_data(prepare(**options_of(name))))
    keys = jax.random.split(jax.random.key(0))
    state = jax.eval_shape(lambda keys: kernel.init(keys, 10, None, (), {}), keys)
    sweep = jax.jit(lambda state: kernel.sample(state, (), {}))
    text = jax.export.export(sweep, platforms=["cuda"])(state).mlir_module()
    assert "callback" not in text and "@lapack" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "nuts"}, "NUTS cannot impute the levels of 'arm', 'place'"),
        ({"model": "glmm"}, "NUTS cannot impute"),
        ({"shards": 2}, "shards= does not go with"),
    ],
)
def test_what_cannot_impute_is_refused_by_name(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        quiet_fit(**options_of("factors"), **options)


def test_nuts_can_start_with_several_slopes(x64):
    data = model_data(prepare(**options_of("two slopes and a lag")))
    state = jax.eval_shape(lambda key: HAMILTONIAN.build(data).init(key, 10, None, (), {}), jax.random.key(0))
    assert state.z["slope_root"].shape == (1,)


def test_a_hazard_alone_has_no_slopes():
    rows = with_deaths(trial(3, 16, np.arange(4.0)))
    with pytest.raises(lfpt.DataError, match="slopes= needs subjects' curves"):
        prepare(rows.assign(response=1 * (rows["response"] == 2)), absorbing=1, slopes="dose")
