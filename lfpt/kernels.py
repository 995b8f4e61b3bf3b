"""Covariance kernels: the shape towards which the covariance between times is shrunk."""

from lfpt.models.kernels import Matern52

__all__ = ["Matern52"]
