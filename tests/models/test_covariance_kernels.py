"""The kernels against closed forms, and a user's own through every answer."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, special

import lfpt
from lfpt import kernels
from lfpt.models.kernel_choice import choose_kernel
from lfpt.models.kernels import psi_matrix
from tests.helpers import TIMES, RationalQuadratic, extended, fit_of_model, study

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
PANEL = lfpt.read(study())
LAG = np.abs(TIMES[:, None] - TIMES)


def bessel_matern(order, lag):
    x = np.sqrt(2 * order) * np.maximum(lag, 1e-12)
    return 2 ** (1 - order) / special.gamma(order) * x**order * special.kv(order, x)


def matrix(kernel, **values):
    with jax.enable_x64(True):
        return np.asarray(psi_matrix(choose_kernel(kernel, PANEL), TIMES, values | {"sigma2": 1.0}))


@pytest.mark.parametrize(
    ("kernel", "fade"),
    [
        (kernels.Matern12(), lambda lag: bessel_matern(0.5, lag)),
        (kernels.Matern32(), lambda lag: bessel_matern(1.5, lag)),
        (kernels.Matern52(), lambda lag: bessel_matern(2.5, lag)),
        (kernels.TwoLengths(), lambda lag: (bessel_matern(1.5, lag) + bessel_matern(1.5, lag / 5)) / 2),
        (kernels.SquaredExponential(), lambda lag: np.exp(-(lag**2) / 2)),
    ],
)
def test_a_fading_kernel_and_its_range(kernel, fade):
    np.testing.assert_allclose(matrix(kernel, rho=3.0), fade(LAG / 3), atol=2e-8)
    assert kernel._range_per_rho == pytest.approx(optimize.brentq(lambda x: fade(x) - 0.05, 1, 20), rel=1e-9)


def test_a_sum_splits_the_variance_evenly_a_priori():
    kernel = kernels.Constant() + kernels.Matern12() + (kernels.Periodic(3) + kernels.Matern12())
    values = {"share": 0.1, "share_2": 0.5, "share_3": 0.2, "rho": 2.0, "smoothness": 0.7, "rho_2": 5.0}
    cycle = np.exp(-2 * np.sin(np.pi * LAG / 3) ** 2 / 0.49)
    expected = 0.1 + 0.45 * np.exp(-LAG / 2) + 0.09 * cycle + 0.36 * np.exp(-LAG / 5)
    np.testing.assert_allclose(matrix(kernel, **values), expected, atol=2e-8)
    priors = kernel.priors(1.0)
    assert list(priors) == list(values)
    np.testing.assert_allclose([priors[name].mean for name in list(values)[:3]], [1 / 4, 1 / 3, 1 / 2])


def test_the_nonstationary_kernel_is_paciorek_and_schervishs():
    length, sd = (np.exp(growth * (TIMES / 8 - 0.5)) for growth in (1.2, -0.7))
    mean_square = (length[:, None] ** 2 + length**2) / 2
    expected = np.outer(sd, sd) * np.sqrt(np.outer(length, length) / mean_square)
    expected *= bessel_matern(2.5, LAG / (3 * np.sqrt(mean_square)))
    found = matrix(kernels.Nonstationary(), rho=3.0, rho_growth=1.2, sd_growth=-0.7)
    np.testing.assert_allclose(found, expected, atol=2e-8)


def test_periods_follow_the_kind_of_time():
    dated = lfpt.read(
        study().assign(time=lambda rows: pd.Timestamp("2024-01-01") + pd.to_timedelta(rows["time"], "D"))
    )
    assert choose_kernel("periodic(week)", dated) == kernels.Periodic(7)
    assert choose_kernel(kernels.Periodic(pd.Timedelta(hours=12)), dated) == kernels.Periodic(0.5)
    with pytest.raises(lfpt.DataError, match="plain numbers"):
        choose_kernel(kernels.Periodic("week"), PANEL)


@dataclasses.dataclass(frozen=True)
class Indefinite(kernels.Kernel):
    def correlation(self, first, second):
        return 1.0 * (abs(first - second) < 1.5)


class InNumPy(kernels.Kernel):
    def correlation(self, first, second):
        return np.exp(-np.abs(first - second))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "Matern72"}, "Cannot read kernel="),
        ({"kernel": "Periodic"}, "with its period"),
        ({"kernel": "Periodic(-1)"}, "positive number"),
        ({"kernel": kernels.Matern52}, "must be a kernel"),
        ({"kernel": Indefinite()}, "not positive definite"),
        ({"kernel": InNumPy()}, "jax.numpy"),
        (
            {"kernel": "Matern52", "priors": lfpt.Priors(kernel={"share_2": dist.Beta(2, 2)})},
            "no prior named 'share_2'",
        ),
        (
            {"kernel": "Constant + Matern52", "priors": lfpt.Priors(kernel={"share": dist.Gamma(2, 2)})},
            "above 1",
        ),
        ({"kernel": "Constant + Matern52", "sampler": "paper"}, "paper's sampler takes no"),
        ({"trend": "linear", "sampler": "paper"}, "paper's sampler takes no"),
        ({"trend": "cubic"}, "trend= must be one of"),
        ({"stages": "both"}, "stages= must be one of"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.fit(PANEL, **options)


def test_a_users_kernel_has_a_range_and_must_be_given_to_load(tmp_path):
    fit = fit_of_model(extended(None, 2, kernel=RationalQuadratic()), 1, 20)
    rho, tail = (fit.idata.posterior[name] for name in ("rho", "tail"))
    exact = rho * np.sqrt(2 * tail * (20 ** (1 / tail) - 1))
    assert fit.practical_range()["mean"].item() == pytest.approx(float(exact.mean()), rel=1e-3)

    fit.save(tmp_path / "fit.nc")
    bare = lfpt.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bare.curves(), fit.curves())
    assert str(bare) == str(fit).replace("passed", "not run: they need the fit's own kernel")
    with pytest.raises(lfpt.DataError, match=r"lfpt.load\(path, kernel=RationalQuadratic\(\)\)"):
        bare.curves(times=3)
    bare.save(tmp_path / "again.nc")
    whole = lfpt.load(tmp_path / "again.nc", kernel=RationalQuadratic())
    pd.testing.assert_frame_equal(whole.curves(times=3), fit.curves(times=3))

    class Other(RationalQuadratic):
        def correlation(self, first, second, rho, tail):
            return super().correlation(first, second, 2 * rho, tail)

    with pytest.raises(lfpt.DataError, match="gives other values"):
        lfpt.load(tmp_path / "fit.nc", kernel=Other())
