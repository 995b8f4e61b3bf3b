"""The rows as a trajectory's many steps read them: in single precision, and with the subjects last.

A few times are too short an axis for a processor's vectors, so every table here is time by subject.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import nn
from jaxtyping import Array, Float

from lfpt.inference.state import Position, Target


class SingleRows:
    """What a trajectory holds is added up once. All else is a table, or a column times a function of time."""

    def __init__(self, position: Position, target: Target) -> None:
        data, self._data = target.data, target.data
        held = replace(target, link=None).offsets(position._replace(coefficients=None, cuts=None))
        self._held = self.arranged(jnp.broadcast_to(held + data.by_row.get("offset", 0), target.seen.shape))
        self._sign = self.arranged(target.seen * (2.0 * target.yes - 1))
        columns: list[Any] = [] if data.effects is None else [*data.effects.x.T]
        if data.gaps:
            columns += [-1.0 * (data.by_row["stage"] == k) for k in range(len(data.gaps.to_thresholds))]
        self._has_link_slopes = bool(jnp.ndim(target.link_slopes))
        self._columns = [*map(self.arranged, columns + [target.link_slopes] * self._has_link_slopes)]

    def arranged(self, rows: Float[Array, " row"]) -> Array:
        """By layer, time and subject, if the rows are tables."""
        rows = jnp.float32(rows)
        if self._data.is_table and rows.size:
            return rows.reshape(-1, self._data.n_subjects, len(self._data.times)).mT
        return rows

    def restored(self, rows: Array) -> Float[Array, " row"]:
        """The way back."""
        return jnp.float64(rows.mT.ravel() if rows.ndim > 1 else rows)

    def logits(self, at: Position, curves: Float[Array, "time subject"], errors: Array) -> Array:
        """Given what the subjects add to the mean curve, and the standardised errors."""
        data = self._data
        functions = [] if data.effects is None else [*data.effects.functions(at.coefficients).T]
        if data.gaps:
            functions += [*data.gaps.thresholds(data.gaps.coefficients(at.cuts))]
        if self._has_link_slopes:
            functions.append(jnp.full(len(curves), at.hyper["loading"]))
        mu, *functions = jnp.float32(jnp.stack([at.mu, *functions]))
        found = self._held + self._at_rows(curves + mu[:, None])
        for column, function in zip(self._columns, functions, strict=True):
            found += column * self._at_times(function)
        return found + jnp.float32(jnp.sqrt(at.hyper["noise"])) * errors if errors.size else found

    def slope(self, logits: Array) -> Array:
        """The gradient of the log likelihood."""
        return self._sign * nn.sigmoid(-self._sign * logits)

    def _at_rows(self, table: Float[Array, "time subject"]) -> Array:
        if (data := self._data).is_table:
            return table
        return _looked_up(table.ravel(), data.point * data.n_subjects + data.subject)

    def _at_times(self, function: Float[Array, " time"]) -> Array:
        return function[:, None] if self._data.is_table else _looked_up(function, self._data.point)


def _looked_up(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
