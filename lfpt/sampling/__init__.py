"""Drawing from the posterior: the moves, the sweeps, the NumPyro kernels and the driver."""
