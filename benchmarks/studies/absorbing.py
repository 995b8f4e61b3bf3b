"""Absorbing levels: bands on simulated wards, and real data beside Kaplan-Meier and Aalen-Johansen."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import lfpt
from benchmarks import cases
from benchmarks.studies.fits import Study
from benchmarks.trial_truths import WARDS

STUDIES = 40
SAMPLING = {"chains": 1, "warmup": 150, "draws": 300}
# Shares settle long before the stages' own hyperparameters do.
REAL_SAMPLING = {"chains": 2, "warmup": 300, "draws": 400}
CAV_YEARS, STEP_DAYS, PROTHROMBIN_LEVELS = [2.0, 5.0, 10.0], 90, ["normal", "low", "dead"]


def run(study: Study) -> None:
    """One table for each."""
    cav(study)
    prothrombin(study)
    wards(study)


def wards(study: Study) -> None:
    """A row for each ward and family."""
    rows = [
        {"truth": name, "family": family, **ward_results(study, name, family).mean()}
        for name in WARDS
        for family in ("sequential", "cumulative")
    ]
    study.table("wards", rows)


def ward_results(study: Study, name: str, family: str, count: int = STUDIES) -> pd.DataFrame:
    """A row for each study."""
    return study.repeat(f"{name} {family}", count, partial(one_ward, name, family))


def one_ward(name: str, family: str, seed: int) -> pd.Series:
    """The share of days on which each level's band holds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        rows = WARDS[name].rows(seed)
        fit = lfpt.fit(rows, absorbing=4, family=family, seed=seed, progress=False, **SAMPLING)
    table = fit.curves().assign(truth=WARDS[name].shares.ravel())
    table["holds"] = table["truth"].between(table["lower"], table["upper"])
    figures = {
        **table.groupby("level")["holds"].mean().add_prefix("level "),
        "all": table["holds"].mean(),
        "a check fails": not fit.checks()["passed"].all(),
    }
    return pd.Series(figures, dtype=float)


def cav(study: Study) -> None:
    """The share dead."""
    rows = cases.rows("cav")
    table = study.fit("cav", rows, absorbing=4, **REAL_SAMPLING).curves(times=CAV_YEARS).query("level == 4")
    alive = rows.assign(response=1 * (rows["response"] == 4))
    study.table("cav", table.assign(kaplan_meier=aalen_johansen(alive, [0, 1], CAV_YEARS)[:, 1]))


def prothrombin(study: Study) -> None:
    """Every level at every visit of the schedule, against the rows as they are."""
    rows, reading = cases.rows("prothrombin"), {"levels": PROTHROMBIN_LEVELS, "absorbing": "dead"}
    table = study.fit("prothrombin", on_schedule(rows), **reading, **REAL_SAMPLING).curves()
    table["aalen_johansen"] = aalen_johansen(rows, PROTHROMBIN_LEVELS, table["time"].unique()).ravel()
    table["gap"] = np.abs(table["mean"] - table["aalen_johansen"])
    table["followed"] = [np.sum(rows.groupby("subject")["time"].max() >= day) for day in table["time"]]
    study.table("prothrombin", table.loc[table.groupby("time")["gap"].idxmax()])


def on_schedule(rows: pd.DataFrame) -> pd.DataFrame:
    """Carry each state forward to regular visits. A death is recorded at the next one."""
    last = rows.groupby("subject").last()
    ends = last["time"] + (STEP_DAYS - 1) * (last["response"] == "dead")
    visits = [(subject, day) for subject, end in ends.items() for day in range(0, int(end) + 1, STEP_DAYS)]
    schedule = pd.DataFrame(visits, columns=["subject", "time"]).sort_values("time")
    return pd.merge_asof(schedule, rows.sort_values("time"), on="time", by="subject")


def aalen_johansen(rows: pd.DataFrame, levels: list[Any], times: Any) -> np.ndarray:
    """The share by time and level, where each state lasts until the subject's next row."""
    rows = rows.assign(state=rows["response"].map(levels.index)).sort_values(["subject", "time"])
    later = rows.groupby("subject")[["time", "state"]].shift(-1)
    spells = rows.assign(end=later["time"], to=later["state"]).dropna(subset="end").astype({"to": int})
    shares = [
        np.bincount(rows.groupby("subject")["state"].first(), minlength=len(levels))
        / rows["subject"].nunique()
    ]
    changes = spells[spells["state"] != spells["to"]].groupby("end")
    for time, moves in changes:
        at_risk = np.bincount(spells["state"], (spells["time"] < time) & (time <= spells["end"]), len(levels))
        flow = shares[-1][moves["state"]] / at_risk[moves["state"]]
        gains, losses = (np.bincount(moves[side], flow, len(levels)) for side in ("to", "state"))
        shares.append(shares[-1] + gains - losses)
    return np.array(shares)[np.searchsorted(list(changes.groups), times, "right")]
