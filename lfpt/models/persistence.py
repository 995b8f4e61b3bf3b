"""A lagged response, which competes with the subjects' curves for the likeness of neighbouring responses.

A curve that passes within a few steps cannot be told from the lag. Left free, it takes a part of any lag's
effect, and gives a negative one where there is none. So the curves are held to slower changes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from lfpt.models.distributions import Prior

# The default prior of rho starts at so many times its usual start, a short gap between visits.
SHORTEST = 4.0
# That of the lasting share asks for more evidence of a passing part.
SHARE_PRIOR = Prior("Beta", (1.0, 0.25))


@dataclass(frozen=True)
class Persistence:
    """For a panel whose design has `feedback`."""

    def slowed(self, defaults: Mapping[str, Prior]) -> dict[str, Prior]:
        """What takes the place of the default kernel's priors. Any other kernel keeps its own."""
        if "rho" not in defaults or defaults["rho"].name != "LogUniform":
            return {}
        shortest, longest = defaults["rho"].parameters
        found = {"rho": Prior("LogUniform", (SHORTEST * shortest, max(longest, 2 * SHORTEST * shortest)))}
        return found | {"share": SHARE_PRIOR} if "share" in defaults else found
