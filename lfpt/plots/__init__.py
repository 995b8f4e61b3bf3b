"""Figures. Each function draws on `ax`, or else on a new figure, and returns the axes.

One that needs several axes takes and returns an array of them.
"""

from lfpt.plots.checking import predictive_check, prior_posterior, sensitivity
from lfpt.plots.cluster_effects import clusters
from lfpt.plots.covariates import contrast, effects, groups
from lfpt.plots.dependence import components, correlation, joint_probability, kernel, surface
from lfpt.plots.held_out import calibration
from lfpt.plots.item_matrix import associations
from lfpt.plots.item_network import network
from lfpt.plots.mood import mood_space
from lfpt.plots.observed import raster, shares
from lfpt.plots.own_effects import slopes
from lfpt.plots.trends import curves, panels, stacked, subject
from lfpt.plots.trials import dropouts, time_in, tipping_point

__all__ = [
    "associations",
    "calibration",
    "clusters",
    "components",
    "contrast",
    "correlation",
    "curves",
    "dropouts",
    "effects",
    "groups",
    "joint_probability",
    "kernel",
    "mood_space",
    "network",
    "panels",
    "predictive_check",
    "prior_posterior",
    "raster",
    "sensitivity",
    "shares",
    "slopes",
    "stacked",
    "subject",
    "surface",
    "time_in",
    "tipping_point",
]
