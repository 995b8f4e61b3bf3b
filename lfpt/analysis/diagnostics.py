"""Estimates, R-hat and effective sample sizes of the quantities that must converge."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.convergence import convergence_statistics
from lfpt.models.parts import Quantity
from lfpt.models.specification import Specification

MOST_RHAT = 1.01
LEAST_ESS = 400
# With fewer draws in a chain than this, the statistics cannot be computed.
FEWEST_DRAWS = 8

Draws = Mapping[str, np.ndarray]


def monitored(draws: Draws, spec: Specification) -> tuple[list[str], np.ndarray]:
    """The names of the scalars that must converge, such as `mu[3]`, and their draws: chain, draw, scalar."""
    usual: Any = {"stage": spec.panel._living.levels[:-1], "time": time_texts(spec.panel.times)}
    names, columns = [], []
    for name, values in draws.items():
        dims, labels, kept, is_by_process = spec.quantities.get(name, Quantity())
        if kept is None:
            continue
        lead = [[*map(str, usual[dim])] for dim in spec.process_labels if is_by_process]
        own = [[*map(str, labels.get(dim, usual.get(dim)))] for dim in dims]
        if dims:
            values, own[0] = values[(slice(None),) * (2 + len(lead)) + (kept,)], own[0][kept]
        names += [f"{name}[{', '.join(at)}]" if at else name for at in itertools.product(*lead, *own)]
        columns.append(values.reshape(*values.shape[:2], -1))
    return names, np.concatenate(columns, axis=-1)


def headline(spec: Specification) -> list[str]:
    """The quantities that must converge and are no curve."""
    return [name for name, x in spec.quantities.items() if x.monitored and "time" not in x.dims]


def time_texts(times: pd.Index) -> list[str]:
    """Times as text. Fractions get six digits, or as many more as tell them apart."""
    if times.dtype.kind != "f":
        return list(times.astype(str))
    spellings = ([f"{time:.{digits}g}" for time in times] for digits in range(6, 18))
    return next(names for names in spellings if len(set(names)) == len(names))


def diagnose(draws: Draws, spec: Specification) -> pd.DataFrame:
    """Rank-normalised split R-hat, and bulk and tail ESS. What cannot be computed gets the worst value."""
    names, values = monitored(draws, spec)
    table = pd.DataFrame(
        {"r_hat": np.inf, "ess_bulk": 0.0, "ess_tail": 0.0}, pd.Index(names, name="quantity")
    )
    moved = np.ptp(values, axis=1).min(axis=0) > 0
    if values.shape[1] >= FEWEST_DRAWS and moved.any():
        if len(values) == 1:  # R-hat compares chains: a lone chain's halves stand in for two.
            values = values[0, values.shape[1] % 2 :].reshape(2, -1, len(names))
        with np.errstate(all="ignore"):
            found = np.stack(convergence_statistics(values[..., moved]), axis=1)
        table.loc[moved] = np.where(np.isnan(found), table.loc[moved], found)
    return table


def least_ess(table: pd.DataFrame) -> pd.Series:
    """The lesser of each row's bulk and tail ESS."""
    return table[["ess_bulk", "ess_tail"]].min(axis=1)


def shortfall(table: pd.DataFrame) -> pd.Series:
    """About how many times as many draws each row needs. It has converged if that is 1 or less."""
    most_rhat = np.nextafter(MOST_RHAT, 0)  # R-hat must be strictly below its threshold.
    return np.maximum((table["r_hat"] - 1) / (most_rhat - 1), LEAST_ESS / least_ess(table).clip(lower=1))


def lagging(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that have not converged, the worst first."""
    behind = shortfall(table).to_numpy()
    return table.iloc[np.argsort(-behind, kind="stable")[: np.sum(behind > 1)]]


def extremes(table: pd.DataFrame) -> dict[str, Any]:
    """The largest `r_hat`, the least `ess`, and whether all has `converged`."""
    return {"r_hat": table["r_hat"].max(), "ess": least_ess(table).min(), "converged": lagging(table).empty}


def worst(table: pd.DataFrame) -> str:
    """The largest R-hat and the least ESS, in a few words. Neither is rounded across its threshold."""
    r_hat, ess = table["r_hat"].max(), least_ess(table).min()
    if np.isinf(r_hat):
        return "R-hat unknown, ESS 0"
    return f"R-hat {np.floor(r_hat * 1000 + 1e-9) / 1000:.3f}, ESS {int(ess):,}"


def judge(values: Draws, spec: Specification) -> tuple[float, str]:
    """The largest shortfall, and the worst statistics. The few that are no curve are tried first."""
    table = diagnose({name: values[name] for name in headline(spec)}, spec)
    if lagging(table).empty:
        table = diagnose(values, spec)
    return shortfall(table).max(), worst(table)


def summarise(draws: Draws, spec: Specification, tails: tuple[float, float]) -> pd.DataFrame:
    """The mean, standard deviation and interval of each monitored scalar."""
    names, values = monitored(draws, spec)
    lower, upper = np.quantile(values, tails, axis=(0, 1))
    columns = {
        "mean": values.mean(axis=(0, 1)),
        "sd": values.std(axis=(0, 1)),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, pd.Index(names, name="quantity"))
