"""StudentLife: Table 1, the practical ranges, the four levels of arousal, and other priors of the noise."""

import dataclasses

import numpyro.distributions as dist
import pandas as pd

import lfpt
from benchmarks.studies.fits import STUDENTLIFE_PRIORS, Study
from lfpt.analysis.sensitivity import sensitivity_table

# As the paper prints them.
OTHER_NOISE = {"valence": dist.InverseGamma(5, 0.02), "arousal": dist.InverseGamma(3, 0.0007)}
DAYS = [0, 7, 22, 35, 53, 62, 67, 71]


def run(study: Study) -> None:
    """The data come from `lfpt.datasets.studentlife`, so LFPT_STUDENTLIFE can name a folder with them."""
    rows, events = lfpt.datasets.studentlife()
    scores, ranges, shifts = {}, {}, {}
    for response, noise in OTHER_NOISE.items():
        panel = lfpt.read(rows, subject="student", time="day", response=response)
        fit = study.fit(response, panel, priors=STUDENTLIFE_PRIORS)
        glmm = study.fit(f"{response}-glmm", panel, model="glmm")
        other = study.fit(
            f"{response}-noise", panel, priors=dataclasses.replace(STUDENTLIFE_PRIORS, noise=noise)
        )
        scores[response], ranges[response] = lfpt.compare([fit, glmm]), fit.practical_range()
        shifts[response] = sensitivity_table(fit._posterior, other._posterior, 0.95)
        study.figure(
            response, lfpt.plots.curves(fit, "new_subject", subject_lines=True, events=events).figure
        )

    panel = lfpt.read(rows, subject="student", time="day", response="arousal_score")
    fit = study.fit("arousal_score", panel, priors=STUDENTLIFE_PRIORS)
    ranges["arousal_score"] = fit.practical_range()
    study.table("scores", pd.concat(scores, names=["response"]).reset_index())
    for name, tables in ("ranges", ranges), ("noise", shifts):
        study.table(name, pd.concat(tables, names=["response"]).reset_index(0))
    study.table("levels", fit.curves(times=DAYS))
    study.figure("levels", lfpt.plots.panels(fit, "new_subject", subject_lines=True, events=events)[0].figure)
    study.figure("joint", lfpt.plots.joint_probability(fit, 35)[0, 0].figure)
