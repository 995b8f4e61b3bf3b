"""Estimates, R-hat and effective sample sizes of the quantities that must converge."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lfpt.models.specification import Specification
from lfpt.posterior.arviz_versions import convergence_statistics
from lfpt.posterior.record import DIMENSIONS, dimensions, effect_labels

MOST_RHAT = 1.01
LEAST_ESS = 400
# With fewer draws in a chain than this, the statistics cannot be computed.
FEWEST_DRAWS = 8

Draws = Mapping[str, np.ndarray]


def monitored(draws: Draws, spec: Specification) -> tuple[list[str], np.ndarray]:
    """The names of the scalars that must converge, such as `mu[3]`, and their draws: chain, draw, scalar."""
    stages = [str(level) for level in spec.panel.levels[:-1]]
    labels: dict[str, Any] = {"stage": stages, "time": time_texts(spec.panel.times), **effect_labels(spec)}
    names, columns = [], []
    for name in (name for name in draws if name not in ("Z", "spline", "coefficients")):
        # The first threshold is zero by definition.
        values, own = (
            (draws[name][:, :, 1:], {"stage": stages[1:]}) if name == "threshold" else (draws[name], {})
        )
        for place in itertools.product(*((labels | own)[dim] for dim in dimensions(name, spec)[2:])):
            names.append(f"{name}[{', '.join(place)}]" if place else name)
        columns.append(values.reshape(*values.shape[:2], -1))
    return names, np.concatenate(columns, axis=-1)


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
    """The largest shortfall, and the worst statistics. The few hyperparameters are tried first."""
    table = diagnose({name: x for name, x in values.items() if name not in DIMENSIONS}, spec)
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
