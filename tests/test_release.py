"""What the last release drew, answered and saved, against what this code does."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lfpt
from lfpt.runtime.snapshot import Snapshot
from tests.release import CASES, HALF_FINISHED, RUN, answer, draws_of, fitted, questions

SAVED = Path(__file__).parent / "saved" / "release"
# A state that cannot be taken over is warmed up again, with a warning.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error:.*warm up again")
# Chains drift apart on processors that round differently, so only their first steps are compared.
DRAWS = {"rtol": 2e-3, "atol": 2e-3}
EACH_SWEEP = "gibbs", "hybrid", "hybrid-shared", "paper"
# These lay quasi-random points along eigenvectors, whose signs can turn on a rounding.
ALONG_EIGENVECTORS = "correlation", "moments", "joint", "loo by subject"


def is_corrected(case, name):
    """Whether the release's answer was wrong. The right one has a test of its own."""
    options = CASES[case][3]
    if name == "kernel":
        return "model" in options
    if not name.endswith(("off the grid", "student_t")):
        return False
    if options.get("trend") == "spline":
        return not name.startswith(("varying", "Sigma"))
    # Its margins are the population's curves, which for a learned Sigma did not meet those on the grid.
    return name.startswith("joint") and options.get("model") not in ("parametric_covariance", "glmm")


@pytest.fixture(scope="module")
def recorded():
    with np.load(SAVED / "answers.npz") as archive:
        return dict(archive)


@pytest.mark.parametrize("case", CASES)
def test_a_saved_fit_gives_the_same_answers(recorded, case, unoptimised, fresh_variances):
    fit = lfpt.load(SAVED / f"{case}.nc")
    text, saved = str(fit).replace("the paper's model, ", ""), (SAVED / f"{case}.txt").read_text("utf-8")
    assert text.partition(" draws")[0] == saved.partition(" draws")[0]
    for name, question in questions(case).items():
        if is_corrected(case, name):
            continue
        atol = 3e-3 if name.startswith(ALONG_EIGENVECTORS) else 1e-6
        np.testing.assert_allclose(
            answer(fit, question), recorded[f"{case}: {name}"], 1e-6, atol, err_msg=name
        )


@pytest.fixture
def rewound(monkeypatch):
    """Each saved state is from before warm-up. Go on from it with the first draws, and not the last."""
    read = Snapshot.from_bytes
    monkeypatch.setattr(Snapshot, "from_bytes", lambda raw: replace(read(raw), skip=RUN["warmup"]))


@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=[pytest.mark.slow] * (x not in EACH_SWEEP)) for x in CASES]
)
def test_a_seed_and_a_saved_state_give_the_same_draws(case, unoptimised, rewound):
    fit = lfpt.load(SAVED / f"{case}.nc")
    first, whole, size = draws_of(fit, np.s_[:2]), draws_of(fit, np.s_[:]), RUN["draws"]
    np.testing.assert_allclose(draws_of(fitted(case, draws=2), np.s_[:]), first, **DRAWS)
    fit.extend(2, progress=False)
    np.testing.assert_array_equal(draws_of(fit, np.s_[:size]), whole)
    np.testing.assert_allclose(draws_of(fit, np.s_[size:]), first, **DRAWS)


def test_a_half_finished_checkpoint_is_resumed_from_its_state(tmp_path, unoptimised, rewound):
    kept = shutil.copytree(SAVED / "checkpoint", tmp_path / "kept")
    with np.load(kept / "draws-1-0.npz") as archive:
        stored = archive["Z"]
    found = fitted(HALF_FINISHED, draws=100, checkpoint=kept).idata.posterior["Z"]
    assert (stored.shape[1], found.shape[1]) == (47, 100)
    np.testing.assert_array_equal(found[:, :47], stored)
    np.testing.assert_allclose(found[:, 47:49], stored[:, :2], **DRAWS)


def test_a_statistic_that_the_release_did_not_keep_is_added_to_an_extended_fit(unoptimised):
    fit = lfpt.load(SAVED / "hybrid.nc")
    assert "diverging" not in fit.idata.sample_stats
    diverging = fit.extend(2, progress=False).idata.sample_stats["diverging"]
    assert diverging.shape == (2, RUN["draws"] + 2) and not diverging[:, : RUN["draws"]].any()
