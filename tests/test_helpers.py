"""The tests' own comparisons can fail."""

import numpy as np
import pytest

from tests.helpers import assert_same_posterior

GENERATOR = np.random.default_rng(0)
RIGHT, ALIKE = GENERATOR.normal(size=(2, 4, 1000))
WRONG = {
    "frozen": (RIGHT[:, :1] + 0 * RIGHT, "effective"),
    "all but frozen": (RIGHT[:, :1] + 0.01 * RIGHT, "effective"),
    "one value": (0 * RIGHT, "effective"),
    "shifted": (RIGHT + 0.2, "mean"),
    "wider": (1.2 * RIGHT, "spread"),
}


@pytest.mark.parametrize(("draws", "message"), WRONG.values(), ids=WRONG)
def test_chains_that_differ_or_do_not_move_are_not_the_same_posterior(draws, message):
    assert_same_posterior({"x": RIGHT}, {"x": ALIKE}, ["x"])
    for pair in ({"x": draws}, {"x": ALIKE}), ({"x": ALIKE}, {"x": draws}):
        with pytest.raises(AssertionError, match=message):
            assert_same_posterior(*pair, ["x"])
