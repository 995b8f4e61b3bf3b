"""Irregular times, against the GLMM."""

import numpy as np

import lfpt
from benchmarks.studies.fits import MEAN_PRIORS, Study

FINE_TIMES = np.linspace(0, 30, 121)


def run(study: Study) -> None:
    """The paper's scores, and the error of the subjects' probabilities, which the truth allows."""
    simulation = lfpt.simulate.irregular_study()
    fits = {
        "nonparametric": study.fit("nonparametric", simulation.rows, priors=MEAN_PRIORS),
        "glmm": study.fit("glmm", simulation.rows, model="glmm", knots=4),
    }
    table = lfpt.compare(fits)
    for name, fit in fits.items():
        errors = fit.predict(simulation.rows)[1] - simulation.truth["probability"]
        table.loc[name, "subjects RMSE"] = np.sqrt(np.mean(errors**2))
    study.table("scores", table.reset_index())
    study.figure("data", lfpt.plots.raster(fits["glmm"]).figure)
    ax = lfpt.plots.curves(fits["nonparametric"], "new_subject", times=FINE_TIMES, subject_lines=True)
    ax.plot(FINE_TIMES, simulation.population(FINE_TIMES), "k:")
    study.figure("new_subject", ax.figure)
