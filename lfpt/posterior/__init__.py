"""Draws to logits and probabilities at any row."""
