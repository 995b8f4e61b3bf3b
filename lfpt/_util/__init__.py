"""Errors and messages, safe writing, linear algebra and quadrature."""
