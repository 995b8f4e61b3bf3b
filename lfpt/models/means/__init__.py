"""Means: the prior of the mean curve `mu`."""
