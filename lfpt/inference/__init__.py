"""The moves, their sweeps and NumPyro's kernel protocol. Pure functions: no files, threads or clocks."""
