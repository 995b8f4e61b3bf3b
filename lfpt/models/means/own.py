"""The default mean curve, which owes nothing to the covariance between subjects."""

from lfpt.models.means.base import Mean


class OwnMean(Mean):
    """`mu` is `mu0` plus a `LearnedTrend`."""

    words = "a mean curve, which had a prior of its own"
