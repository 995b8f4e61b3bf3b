"""How often the 95% population band holds the true curve, over many data sets, under the default priors."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import lfpt
from benchmarks.studies.fits import Study
from lfpt._util.convergence import convergence_statistics

DATA_SETS = 100
PROCESSES = {
    "mean case 1": partial(lfpt.simulate.mean_study, 1, sparsity=0.25),
    "mean case 2": partial(lfpt.simulate.mean_study, 2, sparsity=0.25),
    "covariance case 4": partial(lfpt.simulate.covariance_study, 4),
}
# Shorter than a default fit, which waits for the hyperparameters. The curve's own R-hat and ESS are reported.
SAMPLING = {"chains": 2, "warmup": 400, "draws": 800}


def run(study: Study) -> None:
    """Each data set gives a share of times covered, so those shares' spread gives the standard error."""
    rows = []
    for name, process in PROCESSES.items():
        results = study.repeat(
            name, DATA_SETS, lambda seed, process=process: one_data_set(process(seed=seed), seed)
        )
        mean, error = results.mean(), results.sem()
        rows.append(
            {
                "process": name,
                "coverage": mean["coverage"],
                "se": error["coverage"],
                "width": mean["width"],
                "simultaneous": mean["simultaneous"],
                "simultaneous se": error["simultaneous"],
                "simultaneous width": mean["simultaneous width"],
                "median least ESS": results["ess"].median(),
                "median worst R-hat": results["r_hat"].median(),
                "worst R-hat": results["r_hat"].max(),
            }
        )
    study.table("coverage", rows)


def one_data_set(simulation: lfpt.simulate.Simulation, seed: int) -> pd.Series:
    """The share of times inside the pointwise band, and whether all are inside the simultaneous one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lfpt.ConvergenceWarning)
        fit = lfpt.fit(simulation.rows, model="paper", seed=seed, progress=False, **SAMPLING)
    truth = simulation.population(fit.panel.times)
    each, whole = (fit.curves(band=band).query("level == 1") for band in ("pointwise", "simultaneous"))
    r_hat, ess, _ = convergence_statistics(fit.curve_draws().to_numpy()[..., 1])
    return pd.Series(
        {
            "coverage": np.mean((each["lower"] <= truth) & (truth <= each["upper"])),
            "width": np.mean(each["upper"] - each["lower"]),
            "simultaneous": float(np.all((whole["lower"] <= truth) & (truth <= whole["upper"]))),
            "simultaneous width": np.mean(whole["upper"] - whole["lower"]),
            "ess": ess.min(),
            "r_hat": r_hat.max(),
        }
    )
