"""What each fitted cluster adds to its subjects' logits, beyond what the clusters that hold it do."""

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError
from lfpt.analysis.intervals import banded, tidy
from lfpt.posterior.cluster_curves import ClusterCurves
from lfpt.posterior.draws import Posterior
from lfpt.posterior.requests import Times


def cluster_table(posterior: Posterior, times: Times | None, prob: float, band: str) -> pd.DataFrame:
    """Any `stage`, `tier`, `cluster`, any `within` and `time`, and the estimates.

    Without `times`, an effect is its curve's mean over the grid.
    """
    panel, clusters = posterior.panel, posterior.panel.clusters
    if clusters is None:
        raise DataError("The fit has no clusters. Give cluster= to lfpt.fit.")
    basis = ClusterCurves.at(posterior.link or posterior, panel.grid if times is None else times.values).basis
    basis = basis.mean(axis=0, keepdims=True) if times is None else basis
    estimates, chances = [], []
    for process in posterior.by_process("cluster_effect"):
        for effects in process.swapaxes(0, 1):
            draws = effects @ basis.T
            estimates.append(banded(draws[..., None], prob, band))
            chances.append(np.mean(draws > 0, axis=0))
    labels = posterior.process_labels | {"cluster": pd.RangeIndex(len(clusters.tier))}
    labels |= {} if times is None else {"time": panel.clock.labels(times.values)}
    table = tidy(np.stack(estimates), labels).assign(p_positive=np.ravel(chances))

    place, column = table["cluster"].to_numpy(), len(posterior.process_labels)
    table["cluster"] = pd.Index([x for tier in clusters.labels for x in tier], tupleize_cols=False)[place]
    table.insert(column, "tier", np.array(clusters.columns, object)[clusters.tier[place]])
    if len(clusters.columns) > 1:
        table.insert(column + 2, "within", np.array([*clusters.names, ""], object)[clusters.parent[place]])
    return table
