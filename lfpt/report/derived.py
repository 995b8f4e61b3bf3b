"""The numbers and figures of the sections on derived covariates, slopes and missing covariates."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lfpt.analysis.answers import Answers
from lfpt.data.derivation import PRESENT
from lfpt.data.design import Design
from lfpt.data.parsing.derived import MEANS, Derived, hidden
from lfpt.data.trial_arms import ASSIGNED
from lfpt.plots import own_effects
from lfpt.plots.covariates import logit_words, of_part, without_nuisance
from lfpt.report.pictures import WIDE, picture


def derived_part(fit: Answers) -> dict[str, Any]:
    """Each mean's and each lag's effects, on the levels and not on any hazard."""
    design = fit.panel.design
    if not (design and design.derivation and design.derivation.formulas.derived):
        return {"means": [], "lags": []}
    table = without_nuisance(design, of_part(fit.effects(), None))
    found = [_variable(design, table, each) for each in design.derivation.formulas.derived.values()]
    return {
        "means": [each for each in found if each["kind"] in MEANS],
        "lags": [each for each in found if each["kind"] == "lag"],
        "logit": logit_words(fit._posterior, table),
    }


def slopes_part(fit: Answers) -> dict[str, Any]:
    """For each column with slopes, their spread. Of several stages, the first one's."""
    if not fit._posterior.model.slopes:
        return {"slopes": []}
    spread, own, means, found = fit.effects("spread"), fit.effects("slopes"), of_part(fit.effects(), None), []
    if "stage" in spread:
        spread, own, means = (x[x["stage"] == spread["stage"].iloc[0]] for x in (spread, own, means))
    for row in spread.to_dict("records"):
        name = row["covariate"]
        subjects = own[own["covariate"] == name]
        found.append(
            {
                "name": name,
                "stage": row.get("stage", ""),
                "logit": logit_words(fit._posterior, spread),
                "spread": row,
                "effect": means[means["covariate"] == name].iloc[0].to_dict(),
                "above": int((subjects["lower"] > 0).sum()),
                "below": int((subjects["upper"] < 0).sum()),
                "picture": picture(partial(own_effects.slopes, fit, name), WIDE, fit.converged),
            }
        )
    return {"slopes": found}


def missing_part(fit: Answers) -> dict[str, Any]:
    """The covariates that are imputed, and whether rows that lack one were to be dropped."""
    design = fit.panel.design
    if not (design and design.unknowns):
        return {"imputed": [], "drops": bool(design and design.missing == "drop")}
    imputed = [
        {
            "name": each.name,
            "is_baseline": each.is_baseline,
            "cells": len(np.unique(each.cell[each.cell >= 0])),
            "is_arm": each.is_baseline
            and each.levels is not None
            and (each.name in design.varying_covariates or bool(ASSIGNED.search(each.name))),
        }
        for each in design.unknowns.covariates
    ]
    return {"imputed": imputed, "drops": False}


def _variable(design: Design, table: pd.DataFrame, derived: Derived) -> dict[str, Any]:
    """Its `rows` are those of the term that is this variable alone. It may be in other terms too."""
    name, fitted = derived.name, design.columns.fitted
    reading = [x for x, read in zip(fitted.terms.names, fitted.read, strict=True) if name in read]
    own: dict[str, Any] = {
        x: x.removeprefix(f"{name}[T.")[:-1] for x in reading if x.startswith(f"{name}[T.")
    }
    own = {x: label for x, label in own.items() if fitted.read[fitted.terms.names.index(x)] == {name}}
    own |= {name: None} if name in reading else {}
    rows = table[table["covariate"].isin(list(own))].to_dict("records")
    state = design.table.get(hidden("state", name))
    is_response = bool(design.derivation and name in design.derivation.feedback)
    labels = design.derivation.labels(derived) if design.derivation else None
    if is_response and not labels and design.derivation:
        labels = [*map(str, design.derivation.context.levels)]
    elif labels:
        labels = design.levels(name)
    return {
        "name": name,
        "kind": derived.kind,
        "of": derived.inner.name if derived.inner else derived.expression or derived.column,
        "is_response": is_response,
        "labels": labels,
        "rows": [row | {"label": own[row["covariate"]]} for row in rows],
        "is_crossed": len(own) < len(reading),
        "absent": 0 if state is None else int((state != PRESENT).sum()),
    }
