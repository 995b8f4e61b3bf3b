"""How far the answers of two fits of the same data lie apart."""

import numpy as np
import pandas as pd

from lfpt.posterior.arviz_versions import convergence_statistics
from lfpt.posterior.covariance import range_draws
from lfpt.posterior.curves import Curves
from lfpt.posterior.diagnostics import FEWEST_DRAWS, monitored, time_texts
from lfpt.posterior.intervals import ESTIMATES, pointwise
from lfpt.posterior.record import Record


def shift_table(original: Record, other: Record, prob: float) -> pd.DataFrame:
    """The other's estimates, and their distance from the original's in its standard deviations."""
    (names, first), (_, second) = _quantities(original), _quantities(other)
    sd = np.maximum(first.std(axis=(0, 1)), np.finfo(float).tiny)
    shift = (second.mean(axis=(0, 1)) - first.mean(axis=(0, 1))) / sd
    # Of the population's probabilities, which come last, only the one that moves most is kept.
    start = len(names) - len(original.panel.grid) * len(_shown_levels(original))
    kept = [*range(start), start + int(np.abs(shift[start:]).argmax())]
    first, second = first[..., kept], second[..., kept]
    table = pd.DataFrame({"quantity": np.array(names)[kept], "original": first.mean(axis=(0, 1))})
    table[ESTIMATES] = pointwise(second.reshape(-1, len(kept)), prob)
    return table.assign(shift=shift[kept], shift_se=np.hypot(_error(first), _error(second)) / sd[kept])


def _quantities(record: Record) -> tuple[list[str], np.ndarray]:
    panel, scalars = record.panel, {name: record.draws[name] for name in record.hyperparameters}
    scalars |= {name: record.draws[name] for name in ("beta", "curve_sd") if name in record.draws}
    if (ranges := range_draws(record)) is not None:
        scalars["practical_range"] = ranges.T.reshape(record.draws["mu0"].shape)
    names, values = monitored(scalars, record)
    levels = _shown_levels(record)
    curve = Curves.asked(record, "population", None, None, "exact").draws().to_numpy()[..., levels]
    names += [f"population[{panel.levels[k]}, {time}]" for time in time_texts(panel.times) for k in levels]
    return names, np.concatenate([values, curve.reshape(*record.shape, -1)], axis=-1)


def _shown_levels(record: Record) -> list[int]:
    return list(range(len(record.panel.levels))) if record.panel.is_ordinal else [1]


def _error(values: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of means. Chains too short to tell count as one draw."""
    with np.errstate(all="ignore"):
        ess = convergence_statistics(values)[1] if values.shape[1] >= FEWEST_DRAWS else 1.0
    return values.std(axis=(0, 1)) / np.sqrt(np.fmax(ess, 1.0))
