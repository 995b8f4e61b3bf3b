"""The run until converged: blocks of iterations on threads or devices, the store and checkpoints."""
