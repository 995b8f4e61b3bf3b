"""The models, as NumPyro model functions. They define what every sampler must draw from."""

from lfpt.models.functions import binary, ordinal

__all__ = ["binary", "ordinal"]
