"""Draws to answers: diagnostics, curves, ArviZ data and the saved file."""
