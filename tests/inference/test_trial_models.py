"""Thresholds, clusters and hazards in the samplers: against NUTS, on shards, resumed, and for CUDA."""

import dataclasses

import jax
import numpy as np
import pytest

import lfpt
from lfpt.api.fitting import prepare
from lfpt.inference.hybrid import HybridKernel
from lfpt.models.model_data import model_data
from tests.helpers import EFFECT_PRIORS, assert_same_posterior, compared, quiet_fit, trial

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def ward(n_levels, absorbing):
    """Late rows alone can absorb, but for one at the start."""
    rows = trial(n_levels, 16, np.array([0.0, 1, 3, 4])).drop_duplicates(["subject", "time"])
    number, is_exit = rows["subject"].str[1:].astype(int), rows["response"].isin(absorbing)
    rows["response"] = rows["response"].mask(is_exit & (rows["time"] < 3) & (number > 3), n_levels > 2)
    is_exit = rows["response"].isin(absorbing)
    rows = rows.assign(site=number % 4, region=number % 2, response=rows["response"].astype(float))
    return rows[is_exit.groupby(number).cumsum() == is_exit]


CASES = {
    "all three": (ward(5, [4]), {"family": "cumulative", "absorbing": 4, "cluster": ["region", "site"]}),
    "linked, two exits": (ward(5, [0, 4]), {"absorbing": [0, 4], "cluster": "site"}),
    "hazard alone": (ward(2, [1]), {"absorbing": 1, "cluster": "site"}),
    "separate": (ward(4, [3]), {"absorbing": 3, "cluster": "site", "stages": "separate"}),
}


def options_of(name):
    rows, options = CASES[name]
    priors = dataclasses.replace(EFFECT_PRIORS, rho=None)
    return {"data": rows, "covariates": "arm", "priors": priors, **options}


def comparable(fit):
    """The spreads of scales and events have funnels that NUTS does not reach the bottom of."""
    return [name for name in compared(fit) if not name.endswith(("event_sd", "scale_sd"))]


@pytest.mark.parametrize(
    ("name", "samplers"),
    [
        ("all three", ["gibbs", "hybrid"]),
        ("linked, two exits", ["gibbs", "hybrid"]),
        ("hazard alone", ["auto"]),
    ],
)
def test_sweeps_agree_with_nuts(name, samplers):
    nuts = quiet_fit(**options_of(name), sampler="nuts", chains=2, warmup=400, draws=1500)
    for sampler in samplers:
        fit = quiet_fit(**options_of(name), sampler=sampler, chains=2, warmup=300, draws=4000)
        assert_same_posterior(fit._posterior.draws, nuts._posterior.draws, comparable(fit))


def test_shards_find_the_posterior_of_one_device():
    options = options_of("all three") | {"sampler": "hybrid", "chains": 2, "warmup": 300, "draws": 4000}
    whole, sharded = quiet_fit(**options), quiet_fit(**options, seed=1, shards=2, devices=jax.devices()[:2])
    assert_same_posterior(whole._posterior.draws, sharded._posterior.draws, comparable(whole))


@pytest.mark.parametrize("name", ["hazard alone", "separate"])
def test_a_saved_or_checkpointed_run_goes_on_as_an_unbroken_one(name, tmp_path):
    options = options_of(name) | {"chains": 2, "warmup": 20}
    whole = quiet_fit(**options, draws=60, checkpoint=tmp_path / "run")
    quiet_fit(**options, draws=25).save(tmp_path / "fit.nc")
    extended = lfpt.load(tmp_path / "fit.nc").extend(35, progress=False)
    for fit in extended, quiet_fit(**options, draws=60, checkpoint=tmp_path / "run"):
        np.testing.assert_equal(fit._posterior.draws, whole._posterior.draws)


@pytest.mark.parametrize(
    ("name", "build"), [("all three", lfpt.GibbsKernel), ("linked, two exits", HybridKernel)]
)
def test_they_lower_for_cuda(x64, monkeypatch, name, build):
    monkeypatch.setattr("lfpt._util.lapack._platform", lambda: "gpu")
    kernel = build(model_data(prepare(**options_of(name))))
    state = jax.eval_shape(
        lambda keys: kernel.init(keys, 10, None, (), {}), jax.random.split(jax.random.key(0))
    )
    exported = jax.export.export(jax.jit(lambda state: kernel.sample(state, (), {})), platforms=["cuda"])(
        state
    )
    assert "callback" not in exported.mlir_module() and "@lapack" not in exported.mlir_module()
