"""Chains, stages and subjects on several devices, and in several processes."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lfpt
from lfpt._util import lapack
from lfpt.inference.samplers import SAMPLERS
from lfpt.models.model_data import model_data
from lfpt.runtime import hardware, mesh
from lfpt.runtime.blocks import Chains
from tests.helpers import (
    EFFECT_PRIORS,
    EXTENSIONS,
    PRIORS,
    assert_same_posterior,
    compared,
    extended,
    quiet_fit,
    study,
    trial,
)

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
PROCESS = """
import sys, jax
port, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
address = f"127.0.0.1:{port}"
jax.config.update("jax_num_cpu_devices", 1)
jax.config.update("jax_disable_most_optimizations", True)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import lfpt, pytest
from tests.helpers import PRIORS, quiet_fit, study
options = {"priors": PRIORS, "devices": jax.devices(), "shards": 2, "chains": 2, "warmup": 10}
with pytest.raises(lfpt.DataError, match="2 processes differ in their seed"):
    quiet_fit(study(3, 7), seed=rank, **options)
quiet_fit(study(3, 7), draws=10, checkpoint=f"{folder}/kept", **options).save(f"{folder}/{rank}.nc")
"""


def assert_shards_agree(fit, shards):
    """A sum that is not passed between the shards would make them part."""
    for name, x in fit._posterior.snapshot.arrays.items():
        x = x.reshape(len(x) // shards, shards, *x.shape[1:])
        is_own = x.size and re.search(r"\.(deviations|eps)$(?<!'\]\.deviations)|pull|glide'\]\.step", name)
        is_own = is_own and name != ".z.link.eps"  # A link has no errors, so that is a zero.
        assert (x[:, 0] == x[:, 1]).all() != bool(is_own), name


def test_chains_and_stages_on_all_devices_give_the_draws_of_threads_and_take_over_from_them(monkeypatch):
    options, held, advance = {"model": "paper", "chains": 5, "warmup": 2}, [], mesh._advance.lower
    on_threads = quiet_fit(study(3), draws=4, **options)
    monkeypatch.setattr(mesh._advance, "lower", lambda *args: held.append(args[0].seen) or advance(*args))
    monkeypatch.setattr(hardware, "cores", lambda: 4)
    with jax.default_device(None):
        spread = quiet_fit(study(3), draws=2, **options).extend(2, progress=False)
        taken_over = lfpt.Fit(on_threads._posterior).extend(1, progress=False)
    assert [(shard.device, len(shard.data)) for shard in held[0].addressable_shards] == [
        (x, 3) for x in jax.devices()
    ]
    for fit in spread, taken_over:
        np.testing.assert_allclose(
            fit._posterior.draws["Z"][:, :4], on_threads._posterior.draws["Z"], atol=1e-3
        )
    np.testing.assert_allclose(
        taken_over._posterior.draws["Z"],
        on_threads.extend(1, progress=False)._posterior.draws["Z"],
        atol=1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "rows", "options"),
    [
        ("hybrid", study(3, 7), {"priors": PRIORS}),
        ("gibbs", trial(3, 7), EXTENSIONS["shared"] | {"priors": EFFECT_PRIORS}),
        ("hybrid", trial(3, 7), EXTENSIONS["shared"] | {"priors": EFFECT_PRIORS}),
        ("hybrid", trial(3, 7), EXTENSIONS["linked"] | {"priors": EFFECT_PRIORS}),
    ],
)
def test_shards_find_the_posterior_of_one_device(sampler, rows, options):
    options = options | {"sampler": sampler, "chains": 2, "warmup": 300, "draws": 3500}
    whole, sharded = (
        quiet_fit(rows, **options),
        quiet_fit(rows, seed=1, shards=2, devices=jax.devices()[:2], **options),
    )
    assert_shards_agree(sharded, 2)
    assert_same_posterior(whole.idata.posterior, sharded.idata.posterior, compared(whole))


@pytest.mark.parametrize("sampler", ["gibbs", "hybrid"])
def test_nothing_that_grows_with_the_subjects_crosses_between_devices(x64, monkeypatch, sampler):
    class Lowered(Exception):
        pass

    def stop(*args, lower=mesh._advance.lower):
        raise Lowered(lower(*args).as_text())

    monkeypatch.setattr(mesh._advance, "lower", stop)
    rows = trial(2, 4 * 101).loc[lambda rows: rows.index.repeat(4)]
    data = model_data(extended(None, 2, rows=rows, covariates="age"))
    chains = Chains(SAMPLERS[sampler], data, 1, 10, hardware.choose_mesh(jax.devices(), 4, 1))
    shapes = mesh._start.eval_shape(*chains._calls._starting(0))
    with pytest.raises(Lowered) as stopped:
        next(chains.blocks(shapes))
    text = str(stopped.value)
    assert set(re.findall(r"stablehlo\.(all_\w+|collective_\w+|reduce_scatter)", text)) == {"all_reduce"}
    sums = re.findall(r"stablehlo\.all_reduce.*?\}\) : \(tensor<([\dx]*)", text, re.DOTALL)
    assert max(np.prod([int(size) for size in shape.split("x") if size]) for shape in sums) == 6 * 6


def test_a_shard_may_have_no_rows():
    rows = study(2, 5).assign(response=lambda rows: rows["response"].mask(rows["subject"] > "s2"))
    data = model_data(extended(None, 2, rows=rows))
    shards = [shard.packed(data.layout(4)) for shard in data.sharded(4)]
    assert [int(shard.seen.sum()) for shard in shards] == [11, 5, 0, 0]
    assert len({shard.seen.shape for shard in shards}) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shards": 3}, "must divide the number of devices, which is 4"),
        ({"shards": 0}, "1 or more"),
        ({"shards": 9}, "8 at most"),
        ({"shards": 2, "sampler": "nuts"}, "needs the sampler"),
        ({"devices": 2}, "a list of different devices"),
        ({"devices": []}, "a list of different devices"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        quiet_fit(study(), **options)


def test_threads_are_kept_where_they_use_more_cores(monkeypatch):
    monkeypatch.setattr(hardware, "cores", lambda: 16)
    with jax.default_device(None):
        assert hardware.choose_mesh(None, 1, 12) is None
        assert hardware.choose_mesh(None, 1, 4).shape == (4, 1)
    monkeypatch.setattr(lapack, "is_accelerator", lambda: True)
    with jax.default_device(jax.devices()[2]):
        assert hardware.choose_mesh(None, 1, 12).tolist() == [[jax.devices()[2]]]


def test_the_algorithms_follow_the_devices_and_not_the_default_backend(monkeypatch):
    def seen(x):
        found.append(lapack.is_accelerator())
        return x

    found, cpus = [], jax.devices()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(hardware, "cores", lambda: 16)
    with jax.default_device(None):
        assert lapack.is_accelerator()
        devices = jax.sharding.Mesh(hardware.choose_mesh(cpus[:1], 1, 4), mesh.AXES)
        program = jax.make_jaxpr(mesh._mapped(seen, devices))(np.zeros((4, 1)))
    assert "scan" in str(program) and found == [False]
    for chosen in "cpu", cpus[1]:
        with jax.default_device(chosen):
            assert hardware.choose_mesh(None, 1, 12) is None


@pytest.mark.process
@pytest.mark.slow
def test_two_processes_give_the_draws_of_two_shards_in_one(tmp_path, unoptimised):
    """Those are shown above to have the posterior of one device."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    commands = ([sys.executable, "-c", PROCESS, str(port), rank, tmp_path] for rank in "01")
    processes = [subprocess.Popen(command, cwd=Path(__file__).parents[2]) for command in commands]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    first, second = (lfpt.load(tmp_path / f"{rank}.nc") for rank in "01")
    np.testing.assert_equal(first._posterior.draws, second._posterior.draws)
    options = {"priors": PRIORS, "devices": jax.devices()[:2], "shards": 2, "chains": 2, "warmup": 10}
    here = quiet_fit(study(3, 7), draws=10, **options)
    np.testing.assert_allclose(first._posterior.draws["Z"], here._posterior.draws["Z"], atol=1e-3)
