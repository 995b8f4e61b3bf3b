"""Which model is fitted: Kang and Kottas's, or one of the three that they compare it with."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from lfpt.data.messages import DataError, one_of, whole_number

NAMES = ("nonparametric", "constant_mean", "parametric_covariance", "glmm")
STAGES = ("separate", "shared")
TRENDS = ("constant", "linear", "spline")
USUAL_KNOTS = 9
MOST_KNOTS = 1_000
DEGREE = 3


@dataclass(frozen=True)
class Structure:
    """A model's name, the GLMM's number of inner knots, and the options `stages` and `trend`."""

    name: str = "nonparametric"
    knots: int | None = None
    stages: str = "separate"
    trend: str = "constant"

    def __post_init__(self) -> None:
        one_of("model", self.name, NAMES)
        one_of("stages", self.stages, STAGES)
        if one_of("trend", self.trend, TRENDS) != "constant" and not self.has_kernel:
            raise DataError("The glmm model has a line and a spline of its own. Leave trend= out.")

    def for_levels(self, n_levels: int) -> "Structure":
        """This structure for a response. Two levels make one stage, with nothing to share."""
        return self if n_levels > 2 else replace(self, stages="separate")

    @property
    def is_shared(self) -> bool:
        """Whether one curve for each subject enters every stage."""
        return self.stages == "shared"

    @property
    def has_kernel(self) -> bool:
        """Whether curves are Gaussian processes. If not, they are one spline plus an intercept each."""
        return self.name != "glmm"

    @property
    def learns_covariance(self) -> bool:
        """Whether `Sigma` is inverse Wishart."""
        return self.name in ("nonparametric", "constant_mean")

    @property
    def has_constant_mean(self) -> bool:
        """Whether `mu` is `mu0`, with any trend, at every time."""
        return self.name == "constant_mean"

    def mean_variance(self, nu: Any) -> Any:
        """The covariance of `mu` about `mu0`, as a multiple of `Sigma`."""
        return 0 * nu if self.has_constant_mean else nu - 3

    def design(self, times: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The GLMM's columns: time as a share of the window, from its middle; then cubic B-splines.

        The knots split the window of observed times evenly. Past its ends the splines keep their last values.
        """
        share = (times - observed.min()) / (np.ptp(observed) or 1.0)
        knots = np.pad(np.linspace(0, 1, (self.knots or 0) + 2), DEGREE, "edge")
        splines = BSpline.design_matrix(np.clip(share, 0, 1), knots, DEGREE).toarray()
        return np.column_stack([share - 0.5, splines])


NONPARAMETRIC = Structure()


def choose_structure(model: Any, knots: Any, stages: Any = "separate", trend: Any = "constant") -> Structure:
    """The structure for a name, or for one of the functions in `lfpt.models`."""
    name = model
    if getattr(model, "__module__", None) == "lfpt.models.functions":
        name = {"binary": NAMES[0], "ordinal": NAMES[0]}.get(model.__name__, model.__name__)
    if Structure(name).has_kernel:
        if knots is not None:
            raise DataError(f'knots= goes with model="glmm"; the {name} model has no spline.')
        return Structure(name, None, stages, trend)
    knots = USUAL_KNOTS if knots is None else whole_number("knots", knots, 0, MOST_KNOTS)
    return Structure(name, knots, stages, trend)
