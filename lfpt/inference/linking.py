"""What the sweeps need for linked stages.

A sweep is written for one stage and the link, and is mapped over the stages with the link left whole. So
all that moves the link comes from its own keys and from sums over the stages.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from jax import lax
from jaxtyping import Array, Float

from lfpt.inference.state import Evidence, Position, Target

# The name of the mapped axis over the stages.
STAGES = "stage"


class Linked(NamedTuple):
    """A stage's and the link's: keys, positions or adaptations."""

    own: Any
    link: Any


@dataclass(frozen=True)
class LinkTarget(Target):
    """The density of the link given the stages: its rows are those of them all, times their loadings."""

    loading: Float[Array, ""] = field(kw_only=True)
    # The rest of this stage's logits, `eps` included.
    rest: Float[Array, " row"] = field(kw_only=True)

    @classmethod
    def given(cls, own: Position, target: Target) -> "LinkTarget":
        """At this position of the stage."""
        rest = replace(target, link=None).logits(own) + own.eps
        return cls(target.data.link, target.seen, target.yes, loading=own.hyper["loading"], rest=rest)

    def at_rows(self, table: Array) -> Array:
        return self.loading * super().at_rows(table)

    def offsets(self, position: Position) -> Array:
        rest = (
            self.rest + self.loading * self.data.of_slopes(position.slopes) if position.slopes else self.rest
        )
        return rest + self.at_rows(self.of_clusters(position)) if position.clusters else rest

    def to_table(self, rows: Array, order: int = 1) -> Array:
        return over_stages(self.loading**order * super().to_table(rows))

    def by_subject(self, rows: Array, order: int = 1) -> Array:
        return over_stages(self.loading**order * super().by_subject(rows))

    def log_likelihood(self, logits: Array) -> Array:
        return over_stages(super().log_likelihood(logits))


def over_stages(terms: Any) -> Any:
    """Add up a tree of arrays over the stages."""
    return lax.psum(terms, STAGES)


def given_link(target: Target, link: Position) -> Target:
    """The density of the stage."""
    curves = link.signal + target.of_clusters(link) if link.clusters else link.signal
    return replace(target, link=curves, link_slopes=target.data.of_slopes(link.slopes))


def link_alone(target: Target) -> Target:
    """The link's prior, for moves that read no rows."""
    return replace(target, data=target.data.link)


def link_evidence(evidence: Evidence, own: Position, link: Position) -> Evidence:
    """The link's evidence, from the stage's at this position."""
    loading = own.hyper["loading"]
    weight, slope = over_stages((loading**2 * evidence.weight, loading * evidence.slope(own.signal)))
    return Evidence(weight, slope + weight * link.signal)
