"""Stopping, resuming and extending, within one process."""

import errno
import itertools
import json
import shutil
import signal
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import numpyro.distributions as dist
import pytest
from filelock import FileLock

import lfpt
from lfpt.analysis import diagnostics
from lfpt.api import running
from lfpt.api.fitting import prepare
from lfpt.api.run_options import RunOptions
from lfpt.inference import samplers
from lfpt.runtime import checkpoint, driver, store
from tests.helpers import quiet_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
SHORT = {"warmup": 120, "draws": 170}
SAVED = Path(__file__).parents[1] / "saved"


def assert_same_draws(first, second):
    settings = [replace(fit._posterior.settings, seconds=0) for fit in (first, second)]
    assert settings[0] == settings[1]
    np.testing.assert_equal(first._posterior.draws, second._posterior.draws)
    np.testing.assert_equal(first._posterior.statistics, second._posterior.statistics)


@pytest.fixture
def ctrl_c(monkeypatch):
    """Press Ctrl-C at one of the coming moves of the progress bar: there is one for each block."""

    def press(at):
        calls = itertools.count(1)
        monkeypatch.setattr(
            driver, "show", lambda *_: next(calls) == at and signal.raise_signal(signal.SIGINT)
        )

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    yield press
    signal.signal(signal.SIGINT, usual)


@pytest.fixture
def folder(tmp_path):
    quiet_fit(study(), checkpoint=tmp_path / "kept", **SHORT)
    return tmp_path / "kept"


@pytest.mark.parametrize(
    ("n_levels", "sampler", "model"),
    [(2, "hybrid", None), (3, "gibbs", "paper"), pytest.param(3, "gibbs", None, marks=pytest.mark.slow)],
)
def test_a_run_that_is_stopped_again_and_again_gives_the_draws_of_an_unbroken_one(
    tmp_path, monkeypatch, ctrl_c, n_levels, sampler, model
):
    for name in "MOST_STORED", "LEAST_STORED", "LEAST_STORED_PER_CHAIN":
        monkeypatch.setattr(store, name, 100)
    monkeypatch.setattr(driver, "FIRST_CHECK", 500)
    monkeypatch.setitem(vars(samplers.SAMPLERS[sampler]), "cap", 600)
    options = {"sampler": sampler, "model": model, "warmup": 120, "checkpoint": tmp_path}
    whole = quiet_fit(study(n_levels), **options | {"checkpoint": None})
    ctrl_c(1)
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(study(n_levels), **options)
    sizes = []
    for _ in range(3):
        ctrl_c(4)
        sizes.append(quiet_fit(study(n_levels), **options)._posterior.settings.iterations)
    assert sizes == [80, 230, 380]
    assert whole._posterior.settings.thinning == 8
    assert_same_draws(quiet_fit(study(n_levels), **options), whole)


def test_ctrl_c_keeps_what_was_drawn_and_extend_goes_on_also_after_load(tmp_path, ctrl_c):
    whole = quiet_fit(study(), **SHORT)
    ctrl_c(4)
    with pytest.warns(UserWarning, match="Stopped by Ctrl-C.*80 iterations"):
        fit = lfpt.fit(study(), progress=False, **SHORT)
    before = fit.curves()
    assert fit.extend(33, progress=False) is fit
    assert not fit.curves().equals(before)
    fit.save(tmp_path / "fit.nc")
    assert_same_draws(lfpt.load(tmp_path / "fit.nc").extend(57, progress=False), whole)


def test_extend_goes_on_until_converged_and_then_doubles():
    fit = quiet_fit(study(), warmup=300, draws=20).extend(progress=False)
    assert fit.converged
    iterations = fit._posterior.settings.iterations
    assert fit.extend(progress=False)._posterior.settings.iterations >= 2 * iterations


def test_a_fit_saved_with_no_state_keeps_its_draws_and_warms_up_again():
    fit = quiet_fit(study(), **SHORT)
    stateless = lfpt.Fit(replace(fit._posterior, snapshot=None))
    with pytest.warns(UserWarning, match="warm up again"):
        longer = stateless.extend(30, progress=False)._posterior.draws["Z"]
    np.testing.assert_array_equal(longer[:, :170], fit._posterior.draws["Z"])
    assert longer.shape[1] == 200
    assert not np.isin(longer[:, 170:], longer[:, :170]).any()


def test_chains_that_have_not_moved_end_a_run_like_any_others(monkeypatch):
    monkeypatch.setattr(diagnostics, "judge", lambda *_, **__: (np.inf, ""))
    assert quiet_fit(study(), **SHORT)._posterior.settings.iterations == 170


def test_a_full_disk_stops_the_run_and_spoils_nothing(tmp_path, monkeypatch):
    def save(file, *arrays, real=np.savez, calls=itertools.count(), **named):  # noqa: B008
        if next(calls) == 7:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        real(file, *arrays, **named)

    monkeypatch.setattr(checkpoint, "SECONDS_APART", 0)
    monkeypatch.setattr(np, "savez", save)
    with pytest.raises(lfpt.DataError, match=r"No space left.*goes on from the last checkpoint"):
        quiet_fit(study(), checkpoint=tmp_path, **SHORT)
    assert_same_draws(quiet_fit(study(), checkpoint=tmp_path, **SHORT), quiet_fit(study(), **SHORT))


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"data": study(seed=2)}, "data"),
        ({"seed": 1}, "seed"),
        ({"draws": 171}, "draws"),
        ({"chains": 2}, "chains"),
        ({"sampler": "gibbs"}, "sampler"),
        ({"grid": [0, 8]}, "grid"),
        ({"kernel": "Constant + Matern12", "trend": "learned"}, "kernel, priors"),
        ({"priors": lfpt.Priors(nu=dist.Uniform(4, 9))}, "priors"),
        ({"model": "paper"}, "model, kernel, priors"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(folder, change, part):
    with pytest.raises(lfpt.DataError, match=f"differs in its {part}\\."):
        quiet_fit(**{"data": study(), "checkpoint": folder} | SHORT | change)


def test_a_checkpoint_that_cannot_be_used_says_why(folder):
    def assert_refused(message, path=folder):
        with pytest.raises(lfpt.DataError, match=message):
            quiet_fit(study(), checkpoint=path, **SHORT)

    with FileLock(folder / checkpoint.LOCK):
        assert_refused("Another run")
    assert_refused("Cannot keep a checkpoint", folder / checkpoint.STATE / "inside")
    next(folder.glob(checkpoint.DRAWS)).write_bytes(b"PK")
    assert_refused("damaged")
    np.savez(folder / checkpoint.STATE, about=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8))
    assert_refused("Upgrade")
    np.savez(folder / checkpoint.STATE, about=np.array([print], object))
    assert_refused("damaged")


@pytest.mark.filterwarnings("ignore:.*warm up again")
@pytest.mark.parametrize("version", range(1, checkpoint.FORMAT_VERSION + 1))
def test_a_checkpoint_of_each_format_is_resumed_with_its_draws(tmp_path, version):
    kept = shutil.copytree(SAVED / f"checkpoint-{version}", tmp_path / "kept")
    stored = np.load(next(kept.glob(checkpoint.DRAWS)))["Z"]
    with pytest.warns(UserWarning) as caught:
        fit = lfpt.fit(
            SAVED / "checkpoint.csv", chains=1, warmup=40, draws=30, checkpoint=kept, progress=False
        )
    draws, is_early = fit._posterior.draws, any("that model is kept" in str(x.message) for x in caught)
    assert (stored.shape[1], draws["Z"].shape[1]) == (10, 30)
    np.testing.assert_array_equal(draws["Z"][:, :10], stored)
    assert is_early == ("the paper's model" in str(fit)) == (version == 1)
    assert bool(checkpoint.early_model(kept)) == is_early


def test_only_the_default_model_of_a_small_study_warms_up_briefly(monkeypatch):
    default, paper = prepare(study()), prepare(study(), model="paper")
    found = [each.usual_warmup(default) for each in (samplers.GIBBS, samplers.HYBRID, samplers.HAMILTONIAN)]
    assert (*found, samplers.HYBRID.usual_warmup(paper)) == (250, 250, 500, 500)
    monkeypatch.setattr(samplers, "SMALL_STUDY", len(default.panel.level) - 1)
    assert samplers.HYBRID.usual_warmup(default) == 500


def test_the_same_call_takes_up_a_run_that_had_the_full_warm_up(tmp_path):
    options = {"chains": 2, "draws": 10}
    with patch.object(samplers, "SMALL_STUDY", 0):
        earlier = quiet_fit(study(), **options, checkpoint=tmp_path)._posterior
    resumed = quiet_fit(study(), **options, checkpoint=tmp_path)._posterior
    assert (earlier.settings.warmup, resumed.settings.warmup) == (500, 500)
    np.testing.assert_array_equal(resumed.draws["mu"], earlier.draws["mu"])
    assert running.is_run_of(earlier, prepare(study()), RunOptions(**options))
    assert quiet_fit(study(), **options)._posterior.settings.warmup == 250
