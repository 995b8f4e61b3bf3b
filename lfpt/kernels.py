"""Covariance kernels: the shape towards which the covariance between times is shrunk. Add them with `+`."""

from lfpt.models.kernels import (
    Constant,
    Kernel,
    Matern12,
    Matern32,
    Matern52,
    Nonstationary,
    Periodic,
    SquaredExponential,
    TwoLengths,
)

__all__ = [
    "Constant",
    "Kernel",
    "Matern12",
    "Matern32",
    "Matern52",
    "Nonstationary",
    "Periodic",
    "SquaredExponential",
    "TwoLengths",
]
