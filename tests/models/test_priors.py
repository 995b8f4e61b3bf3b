import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import lfpt
from lfpt.api.fitting import prepare
from lfpt.models.distributions import DISTRIBUTIONS, Prior
from lfpt.models.priors import chosen_priors
from tests.helpers import study


def test_practical_range_gives_rho():
    prior = chosen_priors(lfpt.Priors.elicit(practical_range=(8, 32)))["rho"]
    assert prior.name == "Uniform"
    assert prior.parameters == pytest.approx((8 / 2.6469, 32 / 2.6469), rel=1e-5)


def test_error_range_holds_the_error_with_probability_95():
    prior = chosen_priors(lfpt.Priors.elicit(error_range=0.1, error_df=10))["noise"]
    assert prior.parameters == pytest.approx((5, 0.0101), rel=5e-3)
    inside, _ = integrate.quad(lambda u: 2 * stats.norm.cdf(0.1 / np.sqrt(prior.scipy().ppf(u))) - 1, 0, 1)
    assert inside == pytest.approx(0.95, abs=1e-6)


@pytest.mark.parametrize(("model", "ends"), [("paper", (2, 144)), (None, (72, 288))])
def test_only_the_default_of_rho_follows_the_time_unit(model, ends):
    days, hours = (prepare(study(times=np.array([0, 72]) * unit), model=model).priors for unit in (1, 24))
    assert days.pop("rho").parameters == ends
    assert hours.pop("rho").parameters == (24 * ends[0], 24 * ends[1])
    assert days == hours


@pytest.mark.parametrize("family", DISTRIBUTIONS)
def test_each_family_is_the_same_in_numpyro_scipy_and_text(x64, family):
    prior = Prior(family, (0.7, 2.3, 1.1)[: len(DISTRIBUTIONS[family][0])])
    assert Prior.parse(str(prior)) == Prior.of(prior.numpyro()) == prior
    inside = prior.scipy().ppf(0.7)
    assert prior.numpyro().log_prob(inside) == pytest.approx(prior.scipy().logpdf(inside))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lfpt.Priors(nu=dist.Uniform(2, 30)), "nu.*below 3"),
        (lambda: lfpt.Priors(sigma2=dist.Normal(1, 1)), "sigma2.*below 0"),
        (lambda: lfpt.Priors(rho=(3, 12)), "NumPyro distribution"),
        (lambda: lfpt.Priors(rho=dist.Uniform(12, 3, validate_args=False)), "not a valid"),
        (lambda: lfpt.Priors(rho=dist.Uniform(np.ones(2), 3)), "one number"),
        (lambda: lfpt.Priors(mu0=dist.Poisson(1)), "cannot be a Poisson"),
        (lambda: lfpt.Priors.elicit(practical_range=(5, 2)), "least < most"),
        (lambda: lfpt.Priors.elicit(error_range=-1), "positive"),
        (lambda: lfpt.Priors.elicit(practical_range=(1, 2), rho=dist.Uniform(1, 2)), "both"),
        (lambda: Prior.parse("__import__('os')"), "Cannot read"),
        (lambda: Prior.parse("Gamma(1)"), r"Gamma\(concentration, rate\)"),
    ],
)
def test_bad_priors_are_named(make, message):
    with pytest.raises(lfpt.DataError, match=message):
        make()
