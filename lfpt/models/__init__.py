"""The models, as NumPyro model functions. They define what every sampler must draw from."""

from lfpt.models.functions import binary, constant_mean, glmm, ordinal, parametric_covariance
from lfpt.models.imports import reattach_submodules
from lfpt.models.joint_function import joint

__all__ = ["binary", "constant_mean", "glmm", "joint", "ordinal", "parametric_covariance"]

reattach_submodules()
