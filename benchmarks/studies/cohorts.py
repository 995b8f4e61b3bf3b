"""Slopes on real data beside mixor and lme4, and a real cohort whose covariates have empty cells."""

import io
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd

import lfpt
from benchmarks import cases
from benchmarks.studies.fits import Study
from lfpt.analysis.diagnostics import extremes

# The mixor vignette's model with a correlated intercept and slope: estimates and standard errors.
MIXOR = {
    "TxDrug": (0.058, 0.399),
    "root": (-0.882, 0.235),
    "TxDrug:root": (-1.695, 0.268),
    "spread of root": (2.009**0.5, np.nan),
}
LME4 = """
rows <- read.csv(file("stdin"))
fit <- lme4::glmer(response ~ within + between + poly(day, 3) + (1 + within | subject), rows, binomial)
found <- coef(summary(fit))[c("within", "between"), 1:2]
write.csv(rbind(found, spread = c(attr(lme4::VarCorr(fit)$subject, "stddev")[2], NA)))
"""


def run(study: Study) -> None:
    """One table for each."""
    schizophrenia(study)
    worry(study)
    paquid(study)


def schizophrenia(study: Study) -> None:
    """mixor's trend is a line in the root of the week. The default model adds curves to that."""
    rows = cases.rows("schizophrenia").assign(root=lambda x: np.sqrt(x["time"]))
    options = {"covariates": "TxDrug * root", "slopes": "root", "family": "cumulative"}
    table = _estimates(study.fit("schizophrenia", rows, **options))
    study.table("schizophrenia", table.join(pd.DataFrame(MIXOR, ["mixor", "its error"]).T).reset_index())


def worry(study: Study) -> None:
    """Any worry at a prompt, against being alone. It needs `Rscript` with lme4."""
    if not shutil.which("Rscript"):
        print("Rscript is not on the path, so there is no comparison with lme4.", file=sys.stderr)
        return
    rows = (
        cases.rows("ema_fried_items")
        .dropna(subset=["worry", "alone"])
        .assign(response=lambda x: 1 * (x["worry"] > 1))
    )
    options = {"time": "day", "covariates": "within(alone) + between(alone)", "slopes": "within(alone)"}
    table = _estimates(study.fit("worry", rows, **options))
    usual = rows.groupby("subject")["alone"].transform("mean")
    text = rows.assign(within=rows["alone"] - usual, between=usual).to_csv()
    found = subprocess.run(["Rscript", "-e", LME4], input=text, text=True, stdout=subprocess.PIPE, check=True)
    table[["lme4", "its error"]] = pd.read_csv(io.StringIO(found.stdout), index_col=0).to_numpy()
    study.table("worry", table.reset_index())


def paquid(study: Study) -> None:
    """Dependency against depression and cognition, which some visits lack."""
    rows, options = cases.rows("paquid"), {"covariates": "CEP + male + CESD + MMSE", "family": "cumulative"}
    fit = study.fit("paquid", rows, missing_covariates="impute", **options)
    complete = lfpt.read(rows, covariates=options["covariates"], missing_covariates="drop")
    counts = {
        "answered": rows["response"].notna().sum(),
        "fitted": len(fit.panel.level),
        "complete": len(complete.level),
    }
    study.table(
        "paquid", [counts | {"iterations": fit._posterior.settings.iterations} | extremes(fit.summary())]
    )
    study.table("paquid's effects", _estimates(fit).reset_index())


def _estimates(fit: lfpt.Fit) -> pd.DataFrame:
    table = fit.summary().filter(regex=r"^(beta|slope_sd)\[", axis=0)[["mean", "sd"]]
    return table.rename(
        lambda name: name.replace("slope_sd[", "spread of ").removeprefix("beta[").removesuffix("]")
    )
