"""A design in a saved file, and back: its formulas and its raw covariates, from which the rest is derived."""

from dataclasses import asdict
from typing import Any

import pandas as pd
import xarray as xr

from lfpt.data.derivation import Context, Item
from lfpt.data.design import Design
from lfpt.data.parsing.covariates import is_factor
from lfpt.data.parsing.labels import Label
from lfpt.data.parsing.times import Clock
from lfpt.data.schedule import Schedule

SCHEDULED = "subject", "time", "level"


def describe_design(design: Design) -> dict[str, Any]:
    """What is not an array."""
    fields = "covariates", "varying", "slopes", "missing", "sources", "clocked"
    levels = {name: list(x.cat.categories) if is_factor(x) else None for name, x in _raw(design).items()}
    found = {name: getattr(design, name) for name in fields} | {
        "levels": levels,
        "columns": design.columns.names,
    }
    if design.derivation:
        context = design.derivation.context
        calendars = {name: asdict(clock) for name, clock in context.calendars.items()}
        found["schedule"] = {"calendars": calendars, "responses": context.responses, "items": context.items}
    return found


def design_arrays(design: Design) -> dict[str, tuple[str, Any]]:
    """The covariates by observation or, if there is a schedule, by its rows, with NaN or -1 where empty."""
    axis = "schedule_row" if design.schedule else "observation"
    columns = [x.cat.codes if is_factor(x) else x for _, x in _raw(design).items()]
    found = {f"covariate_{place}": (axis, x.to_numpy()) for place, x in enumerate(columns)}
    if design.schedule:
        found |= {f"schedule_{name}": (axis, getattr(design.schedule, name)) for name in SCHEDULED}
        found["schedule_index"] = "observation", design.place
    return found


def saved_design(
    description: dict[str, Any] | None,
    constants: xr.Dataset,
    subjects: pd.Index,
    levels: tuple[Label, ...],
    clock: Clock,
) -> Design | None:
    """`Design` checks its formulas before it evaluates them, whoever wrote the file."""
    if description is None:
        return None
    table, clocked = {}, tuple(description.pop("clocked"))
    for place, (name, labels) in enumerate(description.pop("levels").items()):
        values = constants[f"covariate_{place}"].to_numpy()
        table[name] = (
            values if labels is None else pd.Categorical.from_codes(values, pd.Index(labels, object))
        )
    if (own := description.pop("schedule", None)) is None:
        return Design(table=pd.DataFrame(table), clocked=clocked, **description)
    subject, time, level = (constants[f"schedule_{name}"].to_numpy() for name in SCHEDULED)
    schedule = Schedule.of(subject, time, level, pd.DataFrame(table, pd.RangeIndex(len(time))))
    calendars = {name: Clock(**fields) for name, fields in own["calendars"].items()}
    items = {
        name: Item(column, tuple(scale), tuple(codes))
        for name, (column, scale, codes) in own["items"].items()
    }
    context = Context(subjects, levels, clock, clocked, calendars, tuple(own["responses"]), items)
    return Design.scheduled(schedule, constants["schedule_index"].to_numpy(), context, **description)


def _raw(design: Design) -> pd.DataFrame:
    return design.schedule.table if design.schedule else design.table
