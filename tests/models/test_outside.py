"""A new model is one file: the parts in `outside.py` fit and answer, with no change to the package."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import lfpt
from lfpt.api.run_options import RunOptions
from lfpt.api.running import sample
from lfpt.models.model import build_model
from lfpt.models.specification import specify
from tests.helpers import PRIORS, assert_same_posterior, fit_of_model, quiet_fit, study
from tests.models.outside import Descending, Weekend
from tests.release import answer, questions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RUN = {"sampler": "hybrid", "draws": 1000}


def specification(rows, **parts):
    panel = lfpt.read(rows)
    return specify(panel, replace(build_model(panel), **parts), PRIORS)


def fitted(rows, **parts):
    return lfpt.Fit(sample(specification(rows, **parts), RunOptions(**RUN, progress=False)))


@pytest.mark.slow
def test_a_term_gives_the_posterior_of_the_covariate_that_it_stands_for():
    subject, day = np.indices((12, 7)).reshape(2, -1)
    noise = np.random.default_rng(0).logistic(size=len(day))
    rows = pd.DataFrame({"subject": subject, "time": day, "response": 1 * (2.5 * (day >= 5) - 1 > noise)})
    fit = fitted(rows, terms=(Weekend(),))
    # The prior of an effect is that over two standard deviations of its covariate.
    priors = replace(PRIORS, effect=dist.Normal(0, 2 * 2 * np.std(day >= 5)))
    other = quiet_fit(rows.assign(weekend=1 * (day >= 5)), covariates="weekend", priors=priors, seed=1, **RUN)
    weekly, times = fit.idata.posterior["weekly"], {"times": [4, 4.4, 6]}
    found = {"effect": weekly.sel(time=5) - weekly.sel(time=4), "curve": fit.curve_draws(**times)}
    expected = {"effect": other.idata.posterior["beta"][..., 0], "curve": other.curve_draws(**times)}
    assert_same_posterior(found, expected, names=found)
    assert "a weekend" in str(fit) and fit.summary().loc["weekly[5]", "lower"] > 0


@pytest.mark.slow
def test_a_family_gives_the_posterior_of_the_reversed_levels():
    fit, other = (
        fitted(study(3), family=Descending(3)),
        quiet_fit(study(3), levels=[2, 1, 0], priors=PRIORS, **RUN),
    )
    found = {kind: fit.curve_draws(kind, times=[1, 3]) for kind in ("population", "subjects")}
    expected = {kind: other.curve_draws(kind, times=[1, 3])[..., ::-1] for kind in found}
    assert_same_posterior(found, expected, names=found)


def test_together_they_draw_from_their_prior_and_give_every_answer(tmp_path, unoptimised):
    rows = study(3, 4).assign(subject=lambda rows: rows["subject"].str[1:].astype(int))
    fit = fit_of_model(specification(rows, family=Descending(3), terms=(Weekend(),)), draws=50)
    found = {name: answer(fit, question) for name, question in questions("paper").items()}
    refused = {name.removesuffix(" off the grid") for name, x in found.items() if not x.size}
    assert refused == {"contrast", "varying", "effects", "approximate"}  # They need covariates, or no term.
    assert all(np.isfinite(x).all() for name, x in found.items() if "moments" not in name)  # Two frames.
    fit.report(tmp_path / "report.html")
    assert "weekly" in fit.idata.prior
    with pytest.raises(lfpt.DataError, match="keywords"):
        fit.save(tmp_path / "fit.nc")
