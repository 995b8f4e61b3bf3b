"""Cross-validation with `lag(response)`. Each fold's fit is a stand-in, with draws from the prior."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

import lfpt
from lfpt.api import running
from tests.posterior.brute_force import LAG, pinned

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning", "ignore::RuntimeWarning")


def test_a_held_out_response_is_no_lag_and_is_scored_given_the_true_one():
    (rows, fit), panels = pinned("binary"), []

    def sample(spec, *_, **__):
        panels.append(spec.panel)
        return replace(fit._posterior, panel=spec.panel)

    diagnosed = fit._diagnostics
    labels = np.arange(len(rows)) % 5 == 0
    with (
        patch.object(running, "sample", sample),
        patch("lfpt.analysis.diagnostics.diagnose", lambda *_: diagnosed),
    ):
        found = lfpt.cross_validate(fit, folds=labels, progress=False)
    for panel, label in zip(panels, (False, True), strict=True):
        fitted = rows[labels != label].dropna()
        keys = set(zip(fitted["subject"], fitted["time"], strict=True))
        has_lag = [(subject, time - 1) in keys for subject, time in sorted(keys)]
        columns = panel.design.columns
        raw = np.linalg.solve(columns.to_constant.T, panel.x.T).T + columns.centre
        np.testing.assert_allclose(
            raw[:, columns.names.index(f"no {LAG}")], np.logical_not(has_lag), atol=1e-9
        )
    known = np.isin(fit.panel.subject, np.intersect1d(*(panel.subject for panel in panels)))
    np.testing.assert_allclose(found.probabilities[known], fit.predict(rows.dropna())[known], atol=1e-9)
