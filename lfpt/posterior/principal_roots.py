"""Factors of many covariances that suit quasi-random numbers, whose first coordinates are the most even."""

import numpy as np
from jaxtyping import Float

from lfpt._util.sharing import one_blas_thread

# A covariance may lack full rank. This share of its trace on the diagonal lets it be factored.
RIDGE = 1e-10


def principal_roots(
    sigma: Float[np.ndarray, "process sample time time"],
) -> Float[np.ndarray, "process sample time rank"]:
    """Each is triangular on the axes of its process's usual covariance, the largest first."""
    with one_blas_thread():
        sigma = sigma + RIDGE * (1 + sigma.trace(0, -2, -1))[..., None, None] * np.eye(sigma.shape[-1])
        usual = np.mean(sigma / sigma[..., :1, :1], axis=1, keepdims=True)
        axes = np.linalg.eigh(usual)[1][..., ::-1]
        axes = axes * np.copysign(1, axes[..., :1, :])  # Each LAPACK has signs of its own.
        return axes @ np.linalg.cholesky(axes.mT @ sigma @ axes)
