"""Diaries with `lag(response)`, fits that repeat one draw from the prior, and people simulated row by row."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import lfpt
from lfpt.models.model import build_model
from lfpt.models.specification import specify
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.predictor import Predictor
from lfpt.posterior.requests import wanted_times
from tests.helpers import EFFECT_PRIORS, MOST_ERRORS, fit_of_model, respond

LAG = "lag(response)"
UNBROKEN, NIGHTS = (0, 1, 2, 3, 4, 5), (0, 1, 2, 6, 7, 8)
SUBJECTS, COPIES = 16, 200
# The number of levels, the times, and the keywords of the data and of the model.
CASES = {
    "binary": (2, UNBROKEN, {"slopes": LAG}, {}),
    "linked": (3, NIGHTS, {"slopes": "dose", "cluster": "site"}, {"stages": "linked", "stayers": True}),
    "separate": (3, UNBROKEN, {"slopes": "dose"}, {"stages": "separate"}),
    "shared": (3, NIGHTS, {"varying": LAG}, {"stages": "shared"}),
    "cumulative": (4, UNBROKEN, {"cluster": "site"}, {"family": "cumulative", "stayers": True}),
    "item": (3, NIGHTS, {"slopes": "dose"}, {"family": "cumulative", "item": (3, 1)}),
}


def diary(n_levels=2, times=UNBROKEN, n_subjects=SUBJECTS):
    """Subject 1 skips a row, 2 lacks one, 3 stops answering, 4 has no more rows, and 5 starts late."""
    generator = np.random.default_rng(0)
    subject, rank = np.divmod(np.arange(n_subjects * len(times)), len(times))
    rows = pd.DataFrame({"subject": subject, "time": np.array(times)[rank], "site": subject % 4})
    rows["dose"] = generator.normal(size=len(rows)).round(2)
    rows["response"] = generator.integers(n_levels, size=len(rows)).astype(float)
    rows.loc[(subject == 1) & (rank == 1) | (subject == 3) & (rank > 1), "response"] = np.nan
    return rows[~((subject == 2) & (rank == 3) | (subject == 4) & (rank > 1) | (subject == 5) & (rank < 2))]


@cache
def pinned(name):
    """The rows, and a fit in which the lag and the earlier responses have large effects."""
    n_levels, times, options, keywords = CASES[name]
    rows = diary(n_levels, times)
    panel = lfpt.read(rows, levels=range(n_levels), covariates=f"dose * {LAG}", **options)
    trend = "learned" if "stayers" in keywords else "constant"
    model = build_model(
        panel, "nonparametric" if "stayers" in keywords else "parametric_covariance", trend=trend, **keywords
    )
    posterior = fit_of_model(specify(panel, model, EFFECT_PRIORS), 1, 1)._posterior
    draws, columns = dict(posterior.draws), panel.design.columns
    sizes = {"dose": 0.7, f"no {LAG}": -0.5, f"no {LAG}:usual": 3.0}
    beta = np.array([sizes.get(x, 0.5 if "dose" in x else 2.0) for x in columns.names])
    beta *= np.where(keywords.get("stages") and ["dose" not in x for x in columns.names], -1, 1)
    term = next(own for term, own in posterior.terms.columns.items() if "beta" in term.quantities(panel))
    places = [k for k, x in enumerate(posterior.terms.functions) if x.column in term[: len(beta)]]
    draws["coefficients"][..., np.isin(posterior.terms.owner, places)] = np.linalg.solve(
        columns.to_constant, beta
    )
    draws |= {k: 0 * x + [0.15, 0.1] for k, x in draws.items() if k == "stayer_share"}
    loading = np.array([[0.8], [1.5]]) / (3 if posterior.link else 1)
    draws |= {k: 0 * x + loading for k, x in draws.items() if k.endswith("slope_loading")}
    draws |= {k: np.minimum(x, 2) for k, x in draws.items() if k == "level_sd"}
    return rows, lfpt.Fit(replace(posterior, draws={k: x.repeat(COPIES, axis=1) for k, x in draws.items()}))


class Crowd:
    """Under each draw, so many new people, with curves at these times."""

    def __init__(self, fit, times, size, kind="population"):
        self.posterior = posterior = fit._posterior
        self.times, self.generator = list(times), np.random.default_rng(1)
        self.predictor = predictor = Predictor(posterior, wanted_times(posterior.panel, self.times))
        self.shape = shape = len(posterior.samples()), size
        self.curves, self.scores = self._normal(posterior, kind == "population"), None
        if kind == "population" and posterior.link:
            self.curves += posterior.loaded(self._normal(posterior.link, True))
        if kind == "population" and posterior.model.stayers:
            self.curves += posterior.new_shifts(self.generator.random(shape))[..., None]
        if kind == "population" and predictor.effects:
            self.scores = predictor.effects.drawn(self.generator, *shape)

    def become(self, subject):
        """All are this fitted subject. The times must be the grid."""
        self.curves = self.posterior.by_process("Z")[:, :, [subject]].repeat(self.shape[1], axis=2)
        self.scores = self.predictor.effects and self.predictor.effects.scores[:, :, [subject]]
        return self

    def logits(self, time, dose, previous, earlier):
        """`previous` is None where there is no lag, and `earlier` lists all the responses before."""
        columns, top = self.posterior.panel.design.columns, len(self.posterior.panel.levels) - 1
        absent, filled = previous is None, self.posterior.panel.design.table[LAG].iloc[0]  # On a first row.
        usual = sum(x - top / 2 for x in earlier) / (len(earlier) + 1)
        values = {
            "dose": dose,
            f"no {LAG}": absent,
            f"no {LAG}:usual": absent * usual,
            f"no {LAG}:dose": absent * dose,
        }
        for level in range(1, top + 1):
            name = LAG if top == 1 else f"{LAG}[T.{level}]"
            values[name] = columns.fitted.neutral[columns.names.index(name)] if absent else previous == level
            values[f"dose:{name}"] = dose * ((int(filled) if absent else previous) == level)
        x = (
            np.stack([np.broadcast_to(values[name], self.shape) for name in columns.names], -1)
            - columns.centre
        )
        x = np.concatenate([x @ columns.to_constant, x[..., columns.varying] @ columns.to_varying], -1)
        at = self.times.index(time)
        return self.predictor.logits(
            self.curves[..., at], None, x, np.full(self.shape[1], at), scores=self.scores
        )

    def respond(self, *row):
        """With the errors drawn, and no use of the family's probabilities."""
        logits, generator = self.logits(*row), self.generator
        if logits.family.cuts:
            error = np.sqrt(logits.noise) * generator.normal(size=self.shape) + generator.logistic(
                size=self.shape
            )
            return np.sum(logits.mean + error > 0, axis=0)
        return respond(
            generator, logits.mean + np.sqrt(logits.noise) * generator.normal(size=logits.mean.shape)
        )

    def walk(self, rows):
        """A response for each (time, dose, response), where that is a level, "made up" or "skipped"."""
        found, earlier, previous, last = {}, [], None, -np.inf
        for time, dose, response in rows:
            found[time] = self.respond(time, dose, previous if time - last <= 1.5 else None, earlier)
            previous, last = {"made up": found[time], "skipped": None}.get(response, response), time
            earlier += [] if previous is None else [previous]
        return found

    def _normal(self, source, spreads):
        mu, sigma = covariance_draws(source, self.predictor.times, source.samples())
        root = np.linalg.cholesky(sigma + 1e-8 * np.eye(len(self.times)))
        white = self.generator.normal(size=(len(mu), *self.shape, len(self.times)))
        return mu[:, :, None] + spreads * white @ root.mT


def rows_at(rows, subject, times, are_seen=False, dose=None):
    """For `Crowd.walk`. Up to the subject's last response, a time with none is as a skipped row."""
    own = rows[rows["subject"] == subject].dropna().set_index("time")
    found = []
    for time in times:
        nearest = own.iloc[np.abs(own.index - time).argmin()]
        response = "made up" if time > own.index[-1] or time in own.index else "skipped"
        response = int(nearest["response"]) if are_seen and time in own.index else response
        found.append((time, nearest["dose"] if dose is None else dose, response))
    return found


def assert_agree(draws, simulated, most_error=0.004, size=20_000):
    """Draw by draw. A level that is rare among about so many simulated people has a binomial error."""
    gaps, mean = draws - simulated, draws.mean(axis=0)
    error = np.maximum(
        stats.sem(gaps), np.sqrt(np.abs(mean * (1 - mean) + 1 / size) / size) * (np.abs(mean - 0.5) > 0.49)
    )
    assert np.median(error) < most_error, "there are too few draws to tell"
    assert np.max(np.abs(gaps.mean(axis=0)) / error) < MOST_ERRORS


def shares(levels, n_levels):
    """By draw, from responses by draw and person."""
    return np.mean(levels[..., None] == np.arange(n_levels), axis=1)
