"""Cells to times, levels, ids and covariates."""
