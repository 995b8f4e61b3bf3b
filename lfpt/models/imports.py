"""A repair to NumPyro's import.

ArviZ 1.x loads NumPyro lazily. `import numpyro.distributions` after `import arviz` then runs that package
twice, and the second copy lacks its submodules as attributes, without which NUTS fails.
"""

import sys


def reattach_submodules() -> None:
    """Give each of NumPyro's packages the loaded submodules that it has lost."""
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if parent.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)
