"""Stayers: subjects who could only ever give the lowest level, or only the highest.

Where there are many, normal curves stretch to reach them, and bias the population's share. A subject's
`stayer` is -1 for the lowest level, 1 for the highest and 0 for a *mover*, whom the rest of the model
describes. A stayer's `Z` is a mover's, moved so far that the response is certain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy import optimize, special

from lfpt.data.panel import Panel
from lfpt.models.families.base import Family
from lfpt.models.parts import Part, Quantity

SHIFT = 30.0
# The Dirichlet prior of the shares of the three kinds, which are in the order of these values of `stayer`.
CONCENTRATIONS, KINDS = np.array([0.5, 0.5, 2.0]), np.array([-1.0, 1.0, 0.0])
# Twice the gain in log likelihood at which a model gets stayers. With fewer responses than this from the
# median subject, slow curves explain those who never change as well, and bias little.
LEAST_EVIDENCE, FEWEST_RESPONSES = 12.0, 8
NORMAL_POINTS = np.linspace(-6, 6, 401)


class Kinds(NamedTuple):
    """The shares of the kinds, each subject's, and the uniform number that picked it."""

    mix: Float[Array, " 3"]
    stayer: Float[Array, " subject"]
    uniform: Float[Array, " subject"]

    @classmethod
    def picked(cls, mix: Array, log_likelihoods: Float[Array, "#subject 3"], uniform: Array) -> "Kinds":
        """By the inverse of each subject's distribution function."""
        chances = jax.nn.softmax(jnp.log(mix) + log_likelihoods).cumsum(axis=1)
        return cls(mix, jnp.asarray(KINDS)[jnp.sum(chances[:, :2] <= uniform[:, None], axis=1)], uniform)


@dataclass(frozen=True)
class Stayers(Part):
    """`rise` is 1 if a higher logit makes the highest level more likely, and -1 if the lowest."""

    rise: int

    @classmethod
    def of(cls, family: Family) -> "Stayers":
        """For a family that asks the lowest level for nothing but yeses, or nothing but noes."""
        return cls(-1 if family.outcomes(np.zeros(1, int))[1].any() else 1)

    def shift(self, stayer: Any) -> Any:
        """What is added to a subject's every logit."""
        return SHIFT * self.rise * stayer

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        ends = {"always": np.array([str(panel.levels[0]), str(panel.levels[-1])], object)}
        return {
            "stayer_share": Quantity(("always",), ends, is_by_process=False),
            "stayer": Quantity(("subject",), monitored=None, is_by_process=False),
        }

    def sampled(self, n_subjects: int, log_likelihood: Callable[[Array], Array] | None) -> Kinds:
        """Make the latent sites, given each subject's log likelihood as a function of their shifts.

        The kinds are summed out of the density, for NUTS, and then drawn from their conditional.
        """
        mix = numpyro.sample("stayer_mix", dist.Dirichlet(jnp.asarray(CONCENTRATIONS)))
        uniform = numpyro.sample("stayer_uniform", dist.Uniform().expand((n_subjects,)).to_event())
        if log_likelihood is None:
            return Kinds.picked(mix, jnp.zeros((1, 3)), uniform)
        each = jnp.stack([log_likelihood(jnp.full(n_subjects, self.shift(kind))) for kind in KINDS], axis=1)
        kinds = Kinds.picked(mix, each, uniform)
        counted = jnp.sum(each, where=kinds.stayer[:, None] == KINDS)  # The responses' own site has this.
        numpyro.factor("stayer_sum", jax.nn.logsumexp(jnp.log(mix) + each, axis=1).sum() - counted)
        return kinds

    def reported(self, kinds: Kinds, curves: Array) -> dict[str, Array]:
        """The deterministic sites, given the `Z` that the subjects would have as movers."""
        shifted = curves + self.shift(kinds.stayer)[:, None]
        return {"Z": shifted, "stayer_share": kinds.mix[:2], "stayer": kinds.stayer}

    def summary(self, panel: Panel) -> str:
        return "stayers (the data show subjects who could never change)"

    def methods(self, panel: Panel) -> str:
        return (
            "More subjects never changed than normal curves allow, so a learned share of them, with a "
            "Dirichlet(0.5, 0.5, 2) prior, could give only the lowest level or only the highest."
        )


def mixed(levels: Float[np.ndarray, "*row level"], shares: Float[np.ndarray, "*#row 2"]) -> np.ndarray:
    """The levels' probabilities with these shares of stayers, from the movers'."""
    found = levels * (1 - shares.sum(axis=-1, keepdims=True))
    found[..., [0, -1]] += shares
    return found


def picked_kinds(shares: Float[np.ndarray, "*#row 2"], uniform: Float[np.ndarray, "*#row"]) -> np.ndarray:
    """Values of `stayer` with these chances."""
    return 1.0 * (uniform > 1 - shares[..., 1]) - (uniform < shares[..., 0])


def show_stayers(panel: Panel) -> bool:
    """Whether too many subjects keep to an end of the scale for their counts to be logit-normal binomial."""
    answers, ends = np.bincount(panel.subject), {0, (len(panel.levels) - 1) * panel.is_ordinal}
    if np.median(answers[answers > 0]) < FEWEST_RESPONSES:
        return False
    hits = (np.bincount(panel.subject, panel.level == end) for end in ends)
    return any(
        _evidence(each[answers > 0], answers[answers > 0], 1 + (not panel.is_ordinal)) > LEAST_EVIDENCE
        for each in hits
    )


def _evidence(hits: np.ndarray, answers: np.ndarray, n_kinds: int) -> float:
    """For extra subjects who always hit and, as a second kind, who never do."""
    (hits, answers), subjects = np.unique([hits, answers], axis=1, return_counts=True)
    prior = special.log_softmax(-(NORMAL_POINTS**2) / 2)
    ends = np.where([hits == answers, hits == 0], 0, -np.inf)

    def loss(values: np.ndarray) -> float:
        logits = values[0] + values[1] * NORMAL_POINTS
        joint = np.outer(hits, logits) + np.outer(answers, special.log_expit(-logits)) + prior
        kinds = np.vstack([special.logsumexp(joint, axis=1), ends[: len(values) - 2]])
        return -subjects @ special.logsumexp(kinds.T + special.log_softmax([0, *values[2:]]), axis=1)

    normal, wider = (
        optimize.minimize(loss, start, method="L-BFGS-B").fun
        for start in ([0, 1.5], [0, 1.5, *[-2] * n_kinds])
    )
    return 2 * (normal - wider)
