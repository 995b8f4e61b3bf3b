"""Covariances: the prior of `Sigma`, the covariance of the subjects' curves about the mean curve."""
