"""How items go together: between subjects, within a prompt, and from one prompt to the next."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from lfpt._util.messages import DataError, listing, one_of
from lfpt.analysis.intervals import ESTIMATES, pointwise
from lfpt.data.derivation import PRESENT
from lfpt.data.design import Design
from lfpt.data.parsing.covariates import is_factor
from lfpt.data.parsing.derived import hidden
from lfpt.posterior.draws import Posterior
from lfpt.posterior.joint_draws import JointPosterior

Association = Literal["between", "within"]
# What a lag of an item may be nested with, and still be an edge.
EDGES = ("lag",), ("lag", "within")


def association_table(posterior: JointPosterior, kind: str, prob: float) -> pd.DataFrame:
    """A row for each pair of items."""
    estimates = pointwise(posterior.by_sample(one_of("kind", kind, Association)), prob)
    pairs = pd.DataFrame(posterior.pairs, columns=["item1", "item2"])
    return pairs.join(pd.DataFrame(estimates, columns=ESTIMATES))


def network_table(posterior: JointPosterior, prob: float) -> pd.DataFrame:
    """A row for each item whose lag has an effect on an item, by source and then by target."""
    names, edges = list(posterior.items), dict[tuple[str, str], np.ndarray]()
    items = {x.panel.columns["response"]: name for name, x in posterior.items.items()}
    for target, each in posterior.items.items():
        for source, draws in _lag_effects(each, items):
            if (source, target) in edges:
                raise DataError(
                    f"The covariates have several lags of {source!r}, and a network takes one. "
                    f"See joint[{target!r}].effects()."
                )
            edges[source, target] = draws
    if not edges:
        formula = " + ".join(f"lag({x})" if x.isidentifier() else f"lag(`{x}`)" for x in names[:2])
        raise DataError(
            f'A network needs lags of the items. Give lfpt.fit_joint such as covariates="{formula}".'
        )
    order = sorted(edges, key=lambda pair: [*map(names.index, pair)])
    draws = np.column_stack([edges[pair] for pair in order])
    table = pd.DataFrame(order, columns=["source", "target"])
    table = table.join(pd.DataFrame(pointwise(draws, prob), columns=ESTIMATES))
    return table.assign(p_positive=np.mean(draws > 0, axis=0))


def _lag_effects(
    posterior: Posterior, items: dict[str, str]
) -> Iterator[tuple[str, Float[np.ndarray, " sample"]]]:
    """Each item that is lagged in this one's formulas, with the effect of one step up its scale.

    `items` has their names by column.
    """
    if not (design := posterior.panel.design) or not (derivation := design.derivation):
        return
    context, beta, found = derivation.context, posterior.by_process("beta")[0], set()
    sources = {name: items[item.column] for name, item in context.items.items()}
    sources |= dict.fromkeys(context.responses, items[posterior.panel.columns["response"]])
    lags = {k: x for k, x in derivation.lags.items() if x.kinds in EDGES and x.column in sources}
    for name, lag in lags.items():
        if (weights := _step_weights(design, name, derivation.labels(lag))) is not None:
            found.add(source := sources[lag.columns[0]])
            yield source, beta @ weights
    if lost := [name for name, lag in lags.items() if sources[lag.columns[0]] not in found]:
        raise DataError(
            f"{listing(lost)} is only inside other terms, so it has no one effect for a network. "
            "See each item's effects()."
        )


def _step_weights(design: Design, lag: str, labels: list[str] | None) -> np.ndarray | None:
    """Takes the effects to that of one step. A factor's is the slope of a line through its rows' effects."""
    names = np.array(design.columns.names, object)
    if not is_factor(column := design.table[lag]) or labels is None:
        return 1.0 * (names == lag) if lag in names else None
    counts = column[design.table[hidden("state", lag)] == PRESENT].value_counts(sort=False)
    steps = np.array([*map(labels.index, counts.index)], float)
    steps -= np.average(steps, weights=counts)
    chosen = names == np.array([f"{lag}[T.{label}]" for label in counts.index], object)[:, None]
    return (counts.to_numpy() * steps) @ chosen / (counts @ steps**2) if chosen.any() else None
