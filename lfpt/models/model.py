"""A model as its parts, and the one function that makes those from a user's keywords."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from lfpt._util.messages import DataError, one_of, whole_number
from lfpt.data.panel import Panel
from lfpt.models.covariances.base import Covariance
from lfpt.models.covariances.intercept import Intercept
from lfpt.models.covariances.inverse_wishart import InverseWishart
from lfpt.models.families.base import Family
from lfpt.models.families.binary import Binary
from lfpt.models.families.sequential import Sequential
from lfpt.models.families.shared import SharedSequential
from lfpt.models.kernel_choice import choose_kernel
from lfpt.models.kernels import Kernel
from lfpt.models.means.base import Mean
from lfpt.models.means.spline import SplineMean
from lfpt.models.means.tied import TiedMean
from lfpt.models.terms.base import Term
from lfpt.models.terms.covariates import Covariates
from lfpt.models.terms.trends import LinearTrend, SplineTrend

ModelName = Literal["nonparametric", "constant_mean", "parametric_covariance", "glmm"]
Stages = Literal["separate", "shared"]
Trend = Literal["constant", "linear", "spline"]

ORDINAL_FAMILIES = {"separate": Sequential, "shared": SharedSequential}
TRENDS: dict[str, tuple[Term, ...]] = {"constant": (), "linear": (LinearTrend(),), "spline": (SplineTrend(),)}
PAPER = "the hierarchical Gaussian process model of Kang and Kottas (2024)"
# The models that have a kernel, each with its mean, its covariance and its source.
PROCESSES = {
    "nonparametric": (TiedMean(), InverseWishart, PAPER),
    "constant_mean": (Mean(), InverseWishart, f"a simplified form of {PAPER}"),
    "parametric_covariance": (TiedMean(), Covariance, f"a simplified form of {PAPER}"),
}
USUAL_KNOTS, MOST_KNOTS = 9, 1_000


@dataclass(frozen=True, kw_only=True)
class Model:
    """A row's logit is `mu`, plus a subject's curve with the `covariance`, the `terms` and an error."""

    family: Family
    terms: tuple[Term, ...]
    mean: Mean
    covariance: Covariance
    # What `build_model` was given. Files hold these and checkpoints compare them, so a keyword that is newer
    # than these four must be left out at its default.
    keywords: dict[str, Any]
    # What the model is, in words: for the report, and for `print(fit)` if it is not the usual one.
    source: str
    title: str

    @property
    def name(self) -> str:
        """The option `model=`, for messages."""
        return self.keywords["name"]

    def with_kernel(self, kernel: Kernel) -> "Model":
        """The same model with another kernel, which is not checked."""
        return replace(self, covariance=self.covariance.with_kernel(kernel))

    def summary(self, panel: Panel) -> str:
        """The model in one line."""
        words = [self.title, *(part.summary(panel) for part in (self.mean, self.covariance, *self.terms))]
        return f"{self.family.summary(panel)}; {', '.join(filter(None, words))}"

    def methods(self, panel: Panel) -> str:
        """The model in a paragraph, to follow its source."""
        return " ".join(
            part.methods(panel) for part in (self.mean, self.covariance, self.family, *self.terms)
        )


def build_model(
    panel: Any,
    name: Any = "nonparametric",
    *,
    knots: Any = None,
    stages: Any = "separate",
    trend: Any = "constant",
    kernel: Any = None,
) -> Model:
    """Check the keywords, and turn them into parts. Nothing after this asks which they were."""
    if not isinstance(panel, Panel):
        raise DataError(f"Expected a Panel, as lfpt.read gives; got {type(panel).__name__}.")
    name, trend = one_of("model", name, ModelName), one_of("trend", trend, Trend)
    family: Family = ORDINAL_FAMILIES[one_of("stages", stages, Stages)](len(panel.levels))
    if family.n_stages == 1:  # There is nothing to share.
        family, stages = Binary(), "separate"
    if name in PROCESSES:
        if knots is not None:
            raise DataError(f'knots= goes with model="glmm"; the {name} model has no spline.')
        mean, kind, source = PROCESSES[name]
        covariance = kind(choose_kernel(kernel, panel))
    elif TRENDS[trend]:
        raise DataError("The glmm model has a line and a spline of its own. Leave trend= out.")
    elif kernel is not None:
        raise DataError("The glmm model has no kernel. Leave kernel= out.")
    else:
        knots = USUAL_KNOTS if knots is None else whole_number("knots", knots, 0, MOST_KNOTS)
        mean, covariance = SplineMean(knots), Intercept()
        source = "the mixed logistic model that Kang and Kottas (2024) use for comparison"
    return Model(
        family=family,
        terms=(*[Covariates()] * bool(panel.design), *family.terms, *TRENDS[trend]),
        mean=mean,
        covariance=covariance,
        keywords={"name": name, "knots": knots, "stages": stages, "trend": trend},
        source=source,
        title="" if source == PAPER else f"comparison model {name}",
    )
