"""The simulated studies of Kang and Kottas (2024), two trials and a diary, each with its truth.

But in `ward_study` and `stress_study`, every subject's responses come from
`Bernoulli(link(f(t) + omega_i(t) + eps))`: a trend, the subject's own zero-mean curve, and an error of each
row's own.
"""

from lfpt.simulate.curves import Simulation, covariance_study, irregular_study, mean_study, trial_study
from lfpt.simulate.stress import stress_study
from lfpt.simulate.ward import ward_study

__all__ = [
    "Simulation",
    "covariance_study",
    "irregular_study",
    "mean_study",
    "stress_study",
    "trial_study",
    "ward_study",
]
