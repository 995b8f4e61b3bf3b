"""The options that the studies share."""

from numbers import Real
from typing import Any

import numpy as np

from lfpt._util.messages import DataError, whole_number


def seeded(seed: Any) -> np.random.Generator:
    """The generator of `seed=`."""
    return np.random.default_rng(whole_number("seed", seed, 0))


def share_dropped(sparsity: Any) -> float:
    """The value of `sparsity=`."""
    if not (isinstance(sparsity, Real) and 0 <= float(sparsity) < 1):
        raise DataError(f"sparsity= is the share of responses to drop, from 0 to below 1; got {sparsity!r}.")
    return float(sparsity)
