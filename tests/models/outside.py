"""A term and a family that the package has never heard of."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import log_sigmoid

from lfpt._util.quadrature import yes_and_no
from lfpt.models.families.base import Family
from lfpt.models.parts import Quantity
from lfpt.models.terms.base import Function, Term
from lfpt.models.terms.bases import Basis


class _Weekend(Basis):
    def at(self, times):
        return (times[:, None] % 7 >= 5) - 2 / 7


class Weekend(Term):
    """A step in the logit on days 5 and 6 of each week."""

    def functions(self, panel):
        return [Function(0, _Weekend())]

    def prior_sd(self, priors):
        return 2.0

    def quantities(self, panel):
        return {"weekly": Quantity(("time",))}

    def report(self, panel, curves):
        return {"weekly": curves[0]}

    def summary(self, panel):
        return "a weekend"


class Descending(Family):
    """Continuation ratios from the top: stage j asks "is it level j + 1?" of the responses up to that."""

    def outcomes(self, level):
        top = np.arange(1, self.n_levels)[:, None]
        return level <= top, level == top

    def distribution(self, logits):
        seen, yes = self.outcomes(np.arange(self.n_levels))
        logs = log_sigmoid(logits.T) @ yes + log_sigmoid(-logits.T) @ (seen & ~yes)
        return dist.Categorical(logits=jnp.asarray(logs))

    def level_probabilities(self, mean, variance):
        yes, no = yes_and_no(mean, variance)
        reached = np.cumprod([np.ones_like(no[0]), *no[::-1]], axis=0)[::-1]
        return np.stack([reached[0], *yes * reached[1:]], axis=-1)

    def positive_logit(self, panel):
        return "the higher level"

    def summary(self, panel):
        return "ordinal, from the top"
