"""Ordered levels as a sequence of yes/no stages, and back.

With more than two levels, stage j asks "is it level j?" of the responses at level j or above.
Two levels make one stage that asks the opposite, "is it the second level?", so a positive logit means yes.
These functions use operators alone, so they serve NumPy and JAX arrays alike.
"""

from typing import Any

import numpy as np


def stage_outcomes(level: Any, n_levels: int) -> tuple[Any, Any]:
    """Whether each response reached each stage, and whether it was a yes there: two (stage, row) tables."""
    stage = np.arange(n_levels - 1)[:, None]
    return level >= stage, level == stage + (n_levels == 2)


def stopping_logits(logits: Any) -> Any:
    """Turn stage logits, stages first, into logits of stopping at each stage's lower level."""
    return -logits if len(logits) == 1 else logits
