from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import lfpt
from lfpt.analysis.incidence import incidence, observed_shares


def panel_of(paths, absorbing):
    rows = [(who, time, level) for who, path in enumerate(paths) for time, level in path.items()]
    panel = lfpt.read(pd.DataFrame(rows, columns=["subject", "time", "response"]))
    return replace(panel, absorbing=absorbing)


def test_one_level_is_one_less_kaplan_and_meier():
    generator = np.random.default_rng(0)
    ends, died = generator.integers(1, 12, 80), generator.random(80) < 0.6
    panel = panel_of([{0: 0, end: int(dead)} for end, dead in zip(ends, died, strict=True)], (1,))
    times = np.arange(-1, 14, 0.5)
    expected = stats.ecdf(stats.CensoredData.right_censored(ends, ~died)).cdf.evaluate(times)
    np.testing.assert_allclose(incidence(panel, times)[:, 0], expected, atol=1e-12)
    np.testing.assert_allclose(observed_shares(panel).sum(axis=1), 1)


def test_two_levels_with_a_late_entry_and_a_subject_who_starts_absorbed():
    paths = [{0: 3}, {0: 1, 1: 0}, {0: 2, 1: 1}, {0: 1, 1: 2, 2: 3}, {1: 1, 2: 2}, {2: 0}]
    expected = [[0, 1 / 2, 1 / 4, 1 / 4], [1 / 4, 1 / 3, 1 / 6, 1 / 4], [1 / 4, 0, 1 / 4, 1 / 2]]
    np.testing.assert_allclose(observed_shares(panel_of(paths, (0, 3))), expected)
