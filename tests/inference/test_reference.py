"""Posteriors of real data, against values on which two other samplers agree."""

import numpy as np
import pytest

from benchmarks import cases
from tests.helpers import mean_and_error, quiet_fit

pytestmark = [pytest.mark.shared, pytest.mark.slow]
NARROW = (4, 40), (3, 12)
# Data, priors, sweeps of each chain, and the mean and standard deviation of mu0, sigma2, rho and nu.
REFERENCES = [
    ("valence", cases.PRIORS["valence"], 1000, [(0.05, 0.51), (2.34, 0.98), (10.9, 0.95), (4.65, 0.73)]),
    ("valence", NARROW, 1000, [(0.02, 0.29), (0.197, 0.07), (10.7, 1.1), (4.41, 0.40)]),
    ("arousal", NARROW, 1000, [(-0.73, 0.29), (0.183, 0.06), (10.2, 1.45), (4.59, 0.60)]),
    ("toenail", cases.PRIORS["toenail"], 1000, [(-3.7, 5.4), (128, 46), (6.1, 1.6), (4.47, 0.5)]),
    ("madras", cases.PRIORS["madras"], 1000, [(-0.8, 3.4), (73, 29), (5.3, 2.0), (5.1, 1.3)]),
    ("amenorrhea", cases.PRIORS["amenorrhea"], 1000, [(-1.9, 3.5), (34, 18), (4.54, 0.95), (7.1, 3.0)]),
]


@pytest.mark.parametrize(
    ("name", "priors", "draws", "expected"), REFERENCES, ids=[row[0] for row in REFERENCES]
)
def test_posterior_is_within_a_quarter_of_a_standard_deviation(name, priors, draws, expected):
    posterior = quiet_fit(
        cases.panel(name), priors=cases.priors(*priors), warmup=500, draws=draws
    ).idata.posterior
    for quantity, (mean, sd) in zip(("mu0", "sigma2", "rho", "nu"), expected, strict=True):
        values = posterior[quantity].to_numpy()
        (ours,), (error,) = mean_and_error(values)
        (variance,), (variance_error,) = mean_and_error((values - ours) ** 2)
        print(f"{name} {quantity}: {ours:.3g} ({variance**0.5:.3g}) against {mean} ({sd})")
        assert error < sd / 6, "the run is too short to tell"
        assert abs(ours - mean) < sd / 4 + 3 * error
        assert abs(np.sqrt(variance) - sd) < sd / 4 + 3 * variance_error / (2 * np.sqrt(variance))
