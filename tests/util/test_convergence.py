"""R-hat and ESS, against ArviZ's."""

import numpy as np
import pytest
from scipy import signal

from lfpt._util import convergence
from lfpt._util.arviz_versions import USES_DATA_TREE, az

pytestmark = pytest.mark.versions
if USES_DATA_TREE:
    from arviz_stats.base import array_stats as az


def awkward_draws(chains, length):
    """Antithetic, independent and sticky chains; then the same with ties, apart, and with other spreads."""
    generator = np.random.default_rng(length)
    normals = generator.normal(size=(5, chains, length))
    draws = np.dstack(
        [
            signal.lfilter([1], [1, -x], each)
            for x, each in zip((-0.9, -0.3, 0, 0.6, 0.99), normals, strict=True)
        ]
    )
    places = np.arange(chains)[:, None, None]
    return np.dstack([draws, draws.round(), draws + places, np.exp(draws * (1 + places) / 9)])


@pytest.mark.parametrize(("chains", "length"), [(2, 4), (4, 8), (2, 11), (3, 50), (4, 1001)])
def test_the_statistics_are_those_of_arviz(chains, length, monkeypatch):
    monkeypatch.setattr(convergence, "CHUNK", 3 * chains * length)
    values = awkward_draws(chains, length)
    with np.errstate(all="ignore"):
        expected = [
            [
                az.rhat(x, method="rank"),
                az.ess(x, method="bulk"),
                az.ess(x, method="tail", prob=(0.05, 0.95)),
                az.ess(x, method="mean") / x.size,
            ]
            for x in np.moveaxis(values, -1, 0)
        ]
    found = [*convergence.convergence_statistics(values), convergence.relative_efficiency(values)]
    np.testing.assert_allclose(np.transpose(found), np.array(expected, float), rtol=1e-8)


def test_a_scalar_that_is_not_finite_has_no_statistics():
    values = awkward_draws(2, 20)[..., :2]
    values[0, 0, 1] = np.nan
    assert np.isnan(convergence.convergence_statistics(values)).tolist() == [[False, True]] * 3
