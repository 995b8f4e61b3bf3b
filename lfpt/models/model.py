"""A model as its parts, and the one function that makes those from a user's keywords."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

from lfpt._util.messages import DataError, one_of, whole_number
from lfpt.data.panel import Panel
from lfpt.models.covariances.base import Covariance
from lfpt.models.covariances.centred_wishart import CentredWishart
from lfpt.models.covariances.intercept import Intercept
from lfpt.models.covariances.inverse_wishart import InverseWishart
from lfpt.models.families.base import Family
from lfpt.models.families.binary import Binary
from lfpt.models.families.linked import LinkedSequential
from lfpt.models.families.sequential import Sequential
from lfpt.models.families.shared import SharedSequential
from lfpt.models.kernel_choice import choose_kernel, require_free_names
from lfpt.models.kernels import Kernel
from lfpt.models.means.base import Mean
from lfpt.models.means.own import OwnMean
from lfpt.models.means.spline import SplineMean
from lfpt.models.means.tied import TiedMean
from lfpt.models.parts import Part
from lfpt.models.stayers import Stayers, show_stayers
from lfpt.models.terms.base import Term
from lfpt.models.terms.covariates import Covariates
from lfpt.models.terms.scales import Scales
from lfpt.models.terms.trends import LearnedTrend, LinearTrend, SplineTrend

ModelName = Literal["paper", "nonparametric", "constant_mean", "parametric_covariance", "glmm"]
Stages = Literal["linked", "separate", "shared"]
Trend = Literal["learned", "constant", "linear", "spline"]

ORDINAL_FAMILIES = {"linked": LinkedSequential, "separate": Sequential, "shared": SharedSequential}
TRENDS: dict[str, tuple[Term, ...]] = {
    "learned": (LearnedTrend(),),
    "constant": (),
    "linear": (LinearTrend(),),
    "spline": (SplineTrend(),),
}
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
    stayers: Stayers | None = None
    # What `build_model` was given. Files hold these and checkpoints compare them, so a keyword that is newer
    # than these four must be left out at its default.
    keywords: dict[str, Any]
    # What the model is, in words: for the report, and for `print(fit)`.
    source: str
    title: str

    @property
    def name(self) -> str:
        """The option `model=`, for messages."""
        return self.keywords["name"]

    @property
    def link(self) -> "Model":
        """Any link, as a model of one process."""
        return replace(self, family=Binary(), terms=(), mean=Mean(), stayers=None)

    def with_kernel(self, kernel: Kernel) -> "Model":
        """The same model with another kernel, which is not checked."""
        return replace(self, covariance=self.covariance.with_kernel(kernel))

    def summary(self, panel: Panel) -> str:
        """The model in one line."""
        words = [self.title, *(part.summary(panel) for part in self._parts)]
        return f"{self.family.summary(panel)}; {', '.join(filter(None, words))}"

    def methods(self, panel: Panel) -> str:
        """The model in a paragraph, to follow its source."""
        return " ".join(part.methods(panel) for part in (*self._parts[:2], self.family, *self._parts[2:]))

    @property
    def _parts(self) -> tuple[Part, ...]:
        return self.mean, self.covariance, *self.terms, *filter(None, [self.stayers])


def build_model(
    panel: Any,
    name: Any = "nonparametric",
    *,
    knots: Any = None,
    stages: Any = "separate",
    trend: Any = "constant",
    kernel: Any = None,
    stayers: bool | None = None,
) -> Model:
    """Check the keywords, and turn them into parts. Nothing after this asks which they were.

    A model with a learned trend has `stayers` if the data show them, unless its stages are fitted apart.
    """
    if not isinstance(panel, Panel):
        raise DataError(f"Expected a Panel, as lfpt.read gives; got {type(panel).__name__}.")
    name, trend = one_of("model", name, ModelName), one_of("trend", trend, Trend)
    name = "nonparametric" if name == "paper" else name
    family: Family = ORDINAL_FAMILIES[one_of("stages", stages, Stages)](len(panel.levels))
    if family.n_stages == 1:  # There is nothing to share.
        family, stages = Binary(), "separate"
    terms = (*[Covariates()] * bool(panel.design), *family.terms, *TRENDS[trend])
    title = "the paper's model" if name == "nonparametric" else f"comparison model {name}"
    if name in PROCESSES:
        if knots is not None:
            raise DataError(f'knots= goes with model="glmm"; the {name} model has no spline.')
        mean, kind, source = PROCESSES[name]
        if trend == "learned":
            mean, source = OwnMean(), f"an extension of {PAPER}"
            terms = tuple(replace(term, shape=Scales) for term in terms)
            kind, title = (CentredWishart, "the default model") if kind is InverseWishart else (kind, title)
        covariance = kind(choose_kernel(kind.usual_kernel(panel) if kernel is None else kernel, panel))
    elif TRENDS[trend]:
        raise DataError("The glmm model has a line and a spline of its own. Leave trend= out.")
    elif kernel is not None:
        raise DataError("The glmm model has no kernel. Leave kernel= out.")
    else:
        knots = USUAL_KNOTS if knots is None else whole_number("knots", knots, 0, MOST_KNOTS)
        mean, covariance = SplineMean(knots), Intercept()
        source = "the mixed logistic model that Kang and Kottas (2024) use for comparison"
    if trend == "learned" or family.has_link:
        require_free_names(covariance.kernel)
    keywords = {"name": name, "knots": knots, "stages": stages, "trend": trend}
    if trend == "learned" and family.n_runs == 1:
        keywords["stayers"] = show_stayers(panel) if stayers is None else stayers
    return Model(
        family=family,
        terms=terms,
        mean=mean,
        covariance=covariance,
        stayers=Stayers.of(family) if keywords.get("stayers") else None,
        keywords=keywords,
        source=source,
        title=title,
    )


def settled(
    name: Any, stages: Any, trend: Any, *, kernel: Any, priors: Collection[str], sampler: Any
) -> dict[str, Any]:
    """The keywords that `fit` was not given. `priors` are the names of those that the user set.

    A call that shapes the paper's model gets that model, unless it also asks for what the paper's lacks.
    """
    shapes_paper = kernel is not None or "rho" in priors or sampler == "paper"
    if trend is None:
        is_paper = name is not None or (shapes_paper and not goes_beyond(stages, kernel, priors))
        trend = "constant" if is_paper else "learned"
    if stages is None:
        stages = "linked" if trend == "learned" else "separate"
    return {"name": "nonparametric" if name is None else name, "stages": stages, "trend": trend}


def goes_beyond(stages: Any, kernel: Any, priors: Collection[str]) -> bool:
    """Whether a call asks for what the paper's model lacks. `share` belongs to the default kernel."""
    return stages == "linked" or (kernel is None and "share" in priors)
