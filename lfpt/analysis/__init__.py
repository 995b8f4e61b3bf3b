"""The questions that a user asks of a posterior."""
