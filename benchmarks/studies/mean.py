"""The mean structure: three cases at three sparsities, against the model with a constant mean."""

import itertools

import matplotlib.pyplot as plt
import numpy as np

import lfpt
from benchmarks.studies.fits import MEAN_PRIORS, Study, interval

CASES = (1, 2, 3)
SPARSITIES = (0.1, 0.25, 0.5)
FINE_TIMES = np.arange(91) / 3
MODELS = ("nonparametric", "constant_mean")


def run(study: Study) -> None:
    """The paper's RMSE, of each draw of `Z` about the trend; and the errors of the probabilities."""
    rows = []
    figure, axes = plt.subplots(3, 3, figsize=(13, 9), layout="constrained", squeeze=False)
    for (row, sparsity), case in itertools.product(enumerate(SPARSITIES), CASES):
        simulation = lfpt.simulate.mean_study(case, sparsity=sparsity)
        truth = simulation.population(FINE_TIMES)
        for model in MODELS:
            fit = study.fit(
                f"case{case}-{sparsity}-{model}", simulation.rows, priors=MEAN_PRIORS, model=model
            )
            errors = fit.signal_draws(times=FINE_TIMES).to_numpy() - simulation.trend(FINE_TIMES)
            own = fit.predict(simulation.rows)[1] - simulation.truth["probability"]
            population = fit.curves(times=FINE_TIMES).query("level == 1")["mean"] - truth
            rows.append(
                {
                    "case": case,
                    "sparsity": sparsity,
                    "model": model,
                    "signal RMSE": interval(np.sqrt(np.mean(errors**2, axis=(2, 3))).ravel()),
                    "subjects RMSE": np.sqrt(np.mean(own**2)),
                    "population RMSE": np.sqrt(np.mean(population**2)),
                    "converged": fit.converged,
                }
            )
            if model == MODELS[0]:
                ax = axes[row, case - 1]
                lfpt.plots.curves(fit, "new_subject", times=FINE_TIMES, subject_lines=True, ax=ax)
                ax.plot(FINE_TIMES, truth, "k:")
                ax.set_title(f"Case {case}, {sparsity:.0%} dropped; truth dotted", loc="left")
    study.table("rmse", rows)
    study.figure("new_subject", figure)
