"""How well a fit predicts its own responses. A response counts as its position among the levels."""

import numpy as np
import pandas as pd

from lfpt.posterior.arviz_versions import leave_one_out
from lfpt.posterior.predictive import CHUNK_CELLS, log_likelihood, row_probabilities
from lfpt.posterior.record import Record


def row_scores(record: Record) -> pd.DataFrame:
    """Each row's part of Gelfand and Ghosh's `G` and `P`, and its ranked probability score.

    These are exact given the draws: no responses are simulated.
    """
    level, position = record.panel.level, np.arange(len(record.panel.levels))
    total = sum(chunk.sum(axis=0) for _, chunk in row_probabilities(record, np.arange(len(level))))
    predictive = np.divide(total, np.prod(record.shape))
    mean = predictive @ position
    return pd.DataFrame(
        {
            "G": (level - mean) ** 2,
            "P": np.sum(predictive * (position - mean[:, None]) ** 2, axis=1),
            "CRPS": np.sum((predictive.cumsum(axis=1) - (level[:, None] <= position))[:, :-1] ** 2, axis=1),
        }
    )


def totals(rows: pd.DataFrame) -> dict[str, float]:
    """`G` and `P` are sums over the rows, and `CRPS` is a mean."""
    return {"G": float(rows["G"].sum()), "P": float(rows["P"].sum()), "CRPS": float(rows["CRPS"].mean())}


def row_loo(record: Record) -> pd.DataFrame:
    """Each row's log probability were it left out, by Pareto-smoothed importance sampling, and its k."""
    rows = np.arange(len(record.panel.level))
    groups = np.array_split(rows, 1 + len(rows) * np.prod(record.shape) // (4 * CHUNK_CELLS))
    parts = [leave_one_out(log_likelihood(record, group)) for group in groups]
    return pd.DataFrame(np.concatenate(parts), columns=["elpd", "pareto_k"])
