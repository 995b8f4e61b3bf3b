"""Subjects' own effects of the covariates that have slopes, and the spread of those."""

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError
from lfpt.analysis.contrasts import require_design
from lfpt.analysis.intervals import pointwise, tidy
from lfpt.analysis.parts import LIVING
from lfpt.posterior.draws import Posterior


def slope_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Any `stage`, `subject`, `covariate`, the estimates and `p_positive`: the mean effect plus their own."""
    places, names = _sloped(posterior)
    means, own = posterior.by_process("beta")[..., None, places], posterior.by_process("slope")
    estimates, chances = [], []
    for draws in map(np.add, means, own):
        estimates.append(pointwise(draws, prob))
        chances.append(np.mean(draws > 0, axis=0))
    labels = posterior.process_labels | {"subject": posterior.panel.subjects, "covariate": names}
    return _with_part(posterior, tidy(np.stack(estimates), labels).assign(p_positive=np.ravel(chances)))


def spread_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Any `stage`, `covariate`, the estimates of its slopes' standard deviation, and their `correlation`."""
    labels = posterior.process_labels | {"covariate": _sloped(posterior)[1]}
    table = tidy(pointwise(posterior.by_process("slope_sd").swapaxes(0, 1), prob), labels)
    correlation = posterior.by_process("slope_correlation").mean(axis=1)
    return _with_part(posterior, table.assign(correlation=correlation.ravel()))


def _sloped(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The columns' places and names."""
    if not posterior.model.slopes:
        raise DataError('The fit has no slopes. Give slopes= to lfpt.fit, such as slopes="dose".')
    columns = require_design(posterior).columns
    return columns.sloped, np.array(columns.names, object)[columns.sloped]


def _with_part(posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    """A hazard has no slopes."""
    if posterior.model.absorbing:
        table.insert(0, "part", LIVING)
    return table
