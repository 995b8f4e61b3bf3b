"""How far the answers of two fits of the same data lie apart."""

import numpy as np
import pandas as pd

from lfpt._util.convergence import convergence_statistics
from lfpt.analysis.covariance import range_draws
from lfpt.analysis.curves import Curves
from lfpt.analysis.diagnostics import FEWEST_DRAWS, headline, monitored, time_texts
from lfpt.analysis.intervals import ESTIMATES, pointwise
from lfpt.posterior.draws import Posterior


def sensitivity_table(original: Posterior, other: Posterior, prob: float) -> pd.DataFrame:
    """The other's estimates, and their distance from the original's in its standard deviations."""
    (names, first), (_, second) = _quantities(original), _quantities(other)
    sd = np.maximum(first.std(axis=(0, 1)), np.finfo(float).tiny)
    shift = (second.mean(axis=(0, 1)) - first.mean(axis=(0, 1))) / sd
    # Of the population's probabilities, which come last, only the one that moves most is kept.
    start = len(names) - len(original.panel.grid) * len(original.panel.shown)
    kept = [*range(start), start + int(np.abs(shift[start:]).argmax())]
    first, second = first[..., kept], second[..., kept]
    table = pd.DataFrame({"quantity": np.array(names)[kept], "original": first.mean(axis=(0, 1))})
    table[ESTIMATES] = pointwise(second.reshape(-1, len(kept)), prob)
    return table.assign(shift=shift[kept], shift_se=np.hypot(_error(first), _error(second)) / sd[kept])


def _quantities(posterior: Posterior) -> tuple[list[str], np.ndarray]:
    panel, scalars = posterior.panel, {name: posterior.draws[name] for name in headline(posterior)}
    if (ranges := range_draws(posterior)) is not None:
        scalars["practical_range"] = ranges.T.reshape(posterior.draws["mu0"].shape)
    names, values = monitored(scalars, posterior)
    levels = panel.shown
    curve = Curves.asked(posterior, "population").draws().to_numpy()[..., levels]
    names += [f"population[{panel.levels[k]}, {time}]" for time in time_texts(panel.times) for k in levels]
    return names, np.concatenate([values, curve.reshape(*posterior.shape, -1)], axis=-1)


def _error(values: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of means. Chains too short to tell count as one draw."""
    with np.errstate(all="ignore"):
        ess = convergence_statistics(values)[1] if values.shape[1] >= FEWEST_DRAWS else 1.0
    return values.std(axis=(0, 1)) / np.sqrt(np.fmax(ess, 1.0))
