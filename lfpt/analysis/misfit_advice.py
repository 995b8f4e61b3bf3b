"""Failed checks in words, each with what to try."""

from typing import Any

import numpy as np
import pandas as pd

from lfpt.analysis.misfit import ABSORBED, LONG, SHARE, SHORT
from lfpt.data.follow_up import followed
from lfpt.posterior.draws import Posterior

# With more of the subjects than this gone before the last quarter of the times, dropout may explain a misfit.
MUCH_DROPOUT = 0.15


def failures(posterior: Posterior, checks: pd.DataFrame) -> list[str]:
    """Two sentences or three for each check that failed."""
    return [f"{_fact(row)} {_advice(posterior, row)}" for row in checks[~checks["passed"]].itertuples()]


def misfit_message(posterior: Posterior, checks: pd.DataFrame) -> str | None:
    """The text of the warning, or None if all the checks pass."""
    found = failures(posterior, checks)
    return (
        " ".join(["The model does not reproduce the data.", *found, "See fit.checks()."]) if found else None
    )


def _fact(row: Any) -> str:
    form = "{:.2f}" if row.check in (SHORT, LONG) else "{:.0%}"
    observed, expected = map(form.format, (row.observed, row.expected))
    if row.check in (SHARE, ABSORBED):
        shares = (
            f"The shares {'over time' if row.check == SHARE else 'absorbed'}"
            + f" where {row.group}" * bool(row.group)
        )
        return f"{shares} are off: at {row.at} the data have {observed} and the model {expected}."
    name = row.check if row.check in (SHORT, LONG) else f"share of {row.check}"
    return f"The {name} is {observed} in the data and {expected} by the model."


def _advice(posterior: Posterior, row: Any) -> str:
    design, family = posterior.panel.design, posterior.family
    if row.check != ABSORBED and not posterior.terms.learned:
        return "Try the default model: leave out model=, trend=, kernel= and any prior of rho."
    if row.check in (SHARE, ABSORBED):
        name = row.group.partition(" = ")[0]
        if design and name and name not in design.varying_covariates:
            return f"Try {name} in varying=, so that its effect can change."
        if _has_dropout(posterior):
            return (
                "Many subjects stop early. If their earlier responses foretell that, the plain shares are "
                "biased and the model's are the better ones; compare those who stay with those who leave."
            )
        if family.cuts and row.check == SHARE:
            return 'The odds may not be proportional: try family="sequential", or else a further covariate.'
        return "Try a covariate that sets such times apart, a finer grid=, or wider priors."
    if family.n_stages > 1 and not family.has_link:
        return 'Try family="sequential".' if family.cuts else 'Try stages="linked".'
    if row.check in (SHORT, LONG):
        return (
            "Try covariates that change with time, or a kernel with a further term, such as "
            'kernel="Constant + TwoLengths + Matern12" with trend="learned".'
        )
    return (
        "The subjects may be of distinct kinds, such as some who keep to one level. Try a "
        "covariate that tells them apart. Subjects' own curves suffer more from this than the population's."
    )


def _has_dropout(posterior: Posterior) -> bool:
    panel = followed(posterior.panel)
    last = pd.Series(panel.point).groupby(panel.subject).max()
    return bool(np.mean(last < 0.75 * panel.point.max()) > MUCH_DROPOUT)
