"""`GibbsKernel` in NumPyro's own hands."""

import re

import jax
import numpy as np
import pytest
from jax import random
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

import lfpt
from lfpt.inference.hybrid import HybridKernel
from lfpt.inference.metropolis import ProposalState, adaptation_gain, metropolis_on_hyper
from lfpt.inference.paper import PaperKernel
from lfpt.inference.state import Target
from lfpt.models.functions import data_for
from tests.helpers import MOST_ERRORS, PRIORS, mean_and_error, study


@pytest.mark.slow
def test_each_chain_method_gives_the_same_draws_which_are_the_models_sites(x64, unoptimised):
    panel, results = lfpt.read(study(3, 3)), []
    kernel = lfpt.GibbsKernel(panel, priors=PRIORS)
    assert isinstance(kernel, MCMCKernel)
    assert jax.local_device_count() >= 2
    for method in "vectorized", "sequential", "parallel":
        mcmc = MCMC(
            kernel, num_warmup=1, num_samples=2, num_chains=2, chain_method=method, progress_bar=False
        )
        mcmc.run(random.PRNGKey(0))
        results.append(mcmc.get_samples(group_by_chain=True))
        np.testing.assert_allclose(results[-1]["Z"], results[0]["Z"], atol=1e-4)
    assert results[0]["Z"].shape == (2, 2, 2, 3, 6)

    draw = {name: x[1, 1] for name, x in results[0].items()}
    latent = {name: x for name, x in draw.items() if name not in ("mu", "variance", "Z")}
    trace = handlers.trace(handlers.substitute(lfpt.models.ordinal, latent)).get_trace(panel, priors=PRIORS)
    for name in "mu", "variance", "Z":
        np.testing.assert_allclose(trace[name]["value"], draw[name], atol=1e-8)


@pytest.mark.parametrize("build", [lfpt.GibbsKernel, HybridKernel, PaperKernel])
def test_sweep_lowers_for_cuda_with_no_host_callback(x64, build, monkeypatch):
    monkeypatch.setattr("lfpt._util.lapack._platform", lambda: "gpu")
    kernel = build(data_for(lfpt.read(study(3))))
    state = jax.eval_shape(
        lambda keys: kernel.init(keys, 10, None, (), {}), random.split(random.PRNGKey(0), 4)
    )
    text = jax.export.export(jax.jit(lambda state: kernel.sample(state, (), {})), platforms=["cuda"])(
        state
    ).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "cholesky" in text or "cusolver_potrf_ffi" in calls
    assert not [name for name in calls if re.search("callback|lapack|cpu", name)]
    rough = [line for line in text.splitlines() if "dot_general" in line and "f32>" in line]
    assert all("[HIGHEST, HIGHEST]" in line for line in rough) and (rough or build is not HybridKernel)


def test_wrong_use_is_named():
    kernel = lfpt.GibbsKernel(lfpt.read(study()))
    with pytest.raises(RuntimeError, match="enable_x64"):
        kernel.init(random.key(0), 1, None, (), {})
    with jax.enable_x64(True), pytest.raises(lfpt.DataError, match="key alone"):
        kernel.init(random.key(0), 1, None, (study(),), {})


@pytest.mark.slow
def test_rbg_keys_give_each_chain_its_own_draws(x64):
    kernel = lfpt.GibbsKernel(lfpt.read(study()))
    mcmc = MCMC(kernel, num_warmup=0, num_samples=20, num_chains=2, chain_method="vectorized")
    mcmc.run(random.key(0, impl="rbg"))
    assert len(np.unique(mcmc.get_samples()["mu0"])) == 40


@pytest.mark.parametrize(("slope", "bound"), [(-1e3, 4), (1e3, 30)])
def test_a_walk_that_is_driven_at_a_bound_does_not_stick_to_it(slope, bound):
    def sweep(carry, item):
        (hyper, walk), (key, gain) = carry, item
        hyper, _, walk = metropolis_on_hyper(
            key, lambda x: (slope * x["nu"], None), ["nu"], hyper, target, walk, gain, 3
        )
        return (hyper, walk), hyper["nu"]

    with jax.enable_x64(True):
        target = Target(data_for(lfpt.read(study())), None, None)
        start = {"nu": np.float64(17)}, ProposalState(np.array([[60.0]]), np.float64(0))
        items = jax.random.split(jax.random.key(0), 4000), adaptation_gain(np.arange(4000), 500)
        gaps = np.abs(np.asarray(jax.lax.scan(sweep, start, items)[1])[None, 500:] - bound)
    (mean,), (error,) = mean_and_error(gaps)
    assert abs(mean - 1 / abs(slope)) < MOST_ERRORS * error
