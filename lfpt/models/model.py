"""A model as its parts, and the one function that makes those from a user's keywords."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from lfpt._util.messages import DataError, one_of, whole_number
from lfpt.data.panel import Panel
from lfpt.models import link
from lfpt.models.absorbing import Absorbing, Exits, OneLevel
from lfpt.models.clusters import ClusterEffects
from lfpt.models.covariances.base import Covariance
from lfpt.models.covariances.centred_wishart import CentredWishart
from lfpt.models.covariances.intercept import Intercept
from lfpt.models.covariances.inverse_wishart import InverseWishart
from lfpt.models.covariances.no_curves import NoCurves
from lfpt.models.families.base import Family
from lfpt.models.families.binary import Binary
from lfpt.models.families.cumulative import Cumulative
from lfpt.models.families.linked import LinkedSequential
from lfpt.models.families.sequential import Sequential
from lfpt.models.families.shared import SharedSequential
from lfpt.models.imputation import Imputation
from lfpt.models.item import Item
from lfpt.models.kernel_choice import choose_kernel, require_free_names
from lfpt.models.kernels import Kernel
from lfpt.models.means.base import Mean
from lfpt.models.means.own import OwnMean
from lfpt.models.means.spline import SplineMean
from lfpt.models.means.tied import TiedMean
from lfpt.models.parts import Part
from lfpt.models.persistence import Persistence
from lfpt.models.slopes import Slopes
from lfpt.models.stayers import Stayers, show_stayers
from lfpt.models.terms.at_risk import AtRisk
from lfpt.models.terms.base import Term
from lfpt.models.terms.covariates import Covariates
from lfpt.models.terms.scales import Scales
from lfpt.models.terms.trends import LearnedTrend, LinearTrend, SplineTrend

ModelName = Literal["paper", "nonparametric", "constant_mean", "parametric_covariance", "glmm"]
FamilyName = Literal["sequential", "cumulative"]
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
HAZARD_ALONE = (
    "Every level but one is absorbing, so the model is a hazard alone, and subjects have no curves. "
    "Leave model=, kernel=, knots= and trend= out."
)


@dataclass(frozen=True, kw_only=True)
class Model:
    """A row's logit is `mu`, plus a subject's curve with the `covariance`, the `terms` and an error."""

    family: Family
    terms: tuple[Term, ...]
    mean: Mean
    covariance: Covariance
    stayers: Stayers | None = None
    clusters: ClusterEffects | None = None
    slopes: Slopes | None = None
    imputation: Imputation | None = None
    persistence: Persistence | None = None
    # If it is one item of a joint model.
    item: Item | None = None
    # With absorbing levels, the other parts are those of the living.
    absorbing: Absorbing | None = None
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
        words = [self.title, *(part.summary(panel._living) for part in self._parts)]
        words += [self.absorbing.summary(panel)] if self.absorbing else []
        return f"{self.family.summary(panel._living)}; {', '.join(filter(None, words))}"

    def methods(self, panel: Panel) -> str:
        """The model in a paragraph, to follow its source."""
        parts = (*self._parts[:2], self.family, *self._parts[2:])
        words = [part.methods(panel._living) for part in parts[not self.covariance.has_curves :]]
        words += [self.absorbing.methods(panel)] if self.absorbing else []
        return " ".join(filter(None, words))

    def hazard(self, panel: Panel) -> "Model":
        """The model of the intervals at risk, for a panel with absorbing levels."""
        covariates = [Covariates(shape=Scales)] * bool(panel.design)
        return replace(
            self,
            family=Exits(len(panel.absorbing) + 1),
            terms=(*covariates, AtRisk(panel._living.levels), LearnedTrend()),
            mean=Mean(),
            covariance=NoCurves(),
            stayers=None,
            clusters=self.clusters and ClusterEffects(),
            slopes=None,
            imputation=None,
            persistence=None,
            absorbing=None,
        )

    @property
    def _parts(self) -> tuple[Part, ...]:
        added = filter(None, [self.stayers, self.clusters, self.slopes, self.imputation, self.item])
        return self.mean, self.covariance, *self.terms, *added


def build_model(
    panel: Any,
    name: Any = "nonparametric",
    *,
    knots: Any = None,
    stages: Any = "separate",
    trend: Any = "constant",
    kernel: Any = None,
    stayers: bool | None = None,
    family: Any = "sequential",
    item: Sequence[int] | None = None,
) -> Model:
    """Check the keywords, and turn them into parts. Nothing after this asks which they were.

    A model with a learned trend has `stayers` if the data show them, unless its stages are fitted apart.
    An `item` of a joint model, which has none, gives the numbers of items and of factors.
    """
    if not isinstance(panel, Panel):
        raise DataError(f"Expected a Panel, as lfpt.read gives; got {type(panel).__name__}.")
    name, trend = one_of("model", name, ModelName), one_of("trend", trend, Trend)
    name = "nonparametric" if name == "paper" else name
    absorbing, panel = Absorbing() if panel.absorbing else None, panel._living
    family, chosen = _family(len(panel.levels), family, stages)
    loading = link.USUAL_LOADING if family.has_link else 1.0
    clusters = panel.clusters and ClusterEffects(loading)
    slopes = Slopes(loading) if panel.design and panel.design.slopes else None
    imputation = Imputation() if panel.design and panel.design.unknowns else None
    if item:
        kernel, stayers, chosen["item"] = Item.kernel if kernel is None else kernel, False, list(item)
    if absorbing and family.n_levels == 1:
        if name != "nonparametric" or kernel is not None or knots is not None:
            raise DataError(HAZARD_ALONE)
        if slopes:
            raise DataError(f"slopes= needs subjects' curves. {HAZARD_ALONE.partition(' Leave')[0]}")
        return Model(
            family=family,
            terms=(),
            mean=Mean(),
            covariance=NoCurves(),
            clusters=clusters,
            imputation=imputation,
            absorbing=absorbing,
            keywords={"name": name, "knots": None, "trend": "learned", **chosen},
            source="a discrete-time hazard model",
            title="",
        )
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
    keywords = {"name": name, "knots": knots, **chosen, "trend": trend}
    if trend == "learned" and family.n_runs == 1:
        keywords["stayers"] = show_stayers(panel) if stayers is None else stayers
    return Model(
        family=family,
        terms=terms,
        mean=mean,
        covariance=covariance,
        stayers=Stayers.of(family) if keywords.get("stayers") else None,
        clusters=clusters,
        slopes=slopes,
        imputation=imputation,
        persistence=Persistence() if panel.design and panel.design.feedback else None,
        item=Item(*item) if item else None,
        absorbing=absorbing,
        keywords=keywords,
        source=source,
        title=title,
    )


def _family(n_levels: int, name: Any, stages: Any) -> tuple[Family, dict[str, Any]]:
    """The family, and the keywords that give it. With two levels all are one."""
    name, stages = one_of("family", name, FamilyName), one_of("stages", stages, Stages)
    if n_levels <= 2:
        return Binary() if n_levels == 2 else OneLevel(), {"stages": "separate"}
    if name == "cumulative":
        return Cumulative(n_levels), {"stages": "shared", "family": name}
    return ORDINAL_FAMILIES[stages](n_levels), {"stages": stages}


def settled(
    panel: Panel,
    name: Any,
    family: Any,
    stages: Any,
    trend: Any,
    *,
    kernel: Any,
    priors: Collection[str],
    sampler: Any,
) -> dict[str, Any]:
    """The keywords that `fit` was not given. `priors` are the names of those that the user set.

    A call that shapes the paper's model gets that model, unless it also asks for what the paper's lacks.
    """
    if family == "cumulative" and stages not in (None, "shared"):
        raise DataError('stages= goes with family="sequential". A cumulative model has one curve for all.')
    if len(panel._transient) == 1 and (name is not None or trend not in (None, "learned")):
        raise DataError(HAZARD_ALONE)
    shapes_paper = kernel is not None or "rho" in priors or sampler == "paper"
    if trend is None:
        is_paper = name is not None or (
            shapes_paper and not goes_beyond(panel, family, stages, kernel, priors)
        )
        trend = "constant" if is_paper else "learned"
    if stages is None:
        stages = "linked" if trend == "learned" else "separate"
    return {
        "name": "nonparametric" if name is None else name,
        "family": family,
        "stages": stages,
        "trend": trend,
    }


def goes_beyond(panel: Panel, family: Any, stages: Any, kernel: Any, priors: Collection[str]) -> bool:
    """Whether a call asks for what the paper's model lacks. `share` belongs to the default kernel."""
    is_trial = family != "sequential" or bool(panel.absorbing or panel.clusters)
    is_diary = bool(panel.design and panel.design.is_extended)
    return is_trial or is_diary or stages == "linked" or (kernel is None and "share" in priors)
