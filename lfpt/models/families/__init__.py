"""Families: how a response comes from logits."""
