"""Rows as a sweep takes them, and the force that they put on a trajectory."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax import random
from scipy import special

from lfpt.inference.moves.joint_hmc import Flow, HMCState, Point, log_joint
from lfpt.inference.state import Target, starting_position
from lfpt.models.model_data import model_data
from tests.helpers import extended, trial

pytestmark = pytest.mark.usefixtures("x64")
FULL = trial(3).iloc[:-1]
LAYOUTS = {
    "a table": (FULL, True),
    "three tables": (pd.concat([FULL] * 3), True),
    "a list": (pd.concat([FULL, *[FULL.iloc[:1]] * 4]), False),
}


def first_process(data):
    return Target(data, data.seen[0], data.yes[0])


@pytest.mark.parametrize("name", ["shared", "covariates"])
@pytest.mark.parametrize(("rows", "is_table"), LAYOUTS.values(), ids=LAYOUTS)
def test_packed_and_separated_rows_have_the_same_likelihood(name, rows, is_table):
    whole, generator = model_data(extended(name, rows=rows)), np.random.default_rng(0)
    signal, coefficients = generator.normal(size=(8, 6)), generator.normal(size=len(whole.effects.column))
    logits = signal[whole.subject, whole.point] + whole.offsets(coefficients)
    assert whole.packed().is_table == is_table
    for part, seen, yes in zip(whole.packed().separated(), whole.seen, whole.yes, strict=True):
        target, slope = first_process(part), np.zeros((8, 6))
        packed = target.at_rows(jax.numpy.asarray(signal)) + part.offsets(coefficients)
        expected = np.sum(seen * special.log_expit(np.where(yes, logits, -logits)))
        np.testing.assert_allclose(target.log_likelihood(packed) + np.sum(~target.seen) * np.log(2), expected)
        np.add.at(slope, (whole.subject, whole.point), seen * (yes - special.expit(logits)))
        np.testing.assert_allclose(target.to_table(target.slope(packed)), slope, atol=1e-12)


@pytest.mark.parametrize("layout", ["three tables", "a list"])
def test_the_force_is_the_gradient_of_the_energy(layout, unoptimised):
    target = first_process(model_data(extended("shared", rows=LAYOUTS[layout][0])).packed())

    @jax.jit
    def both(key):
        position = starting_position(key, target)
        flow = Flow([key] * 3, position, target, HMCState.start(position, target))
        point = Point(flow.start.shared + 0.1, position.deviations, random.normal(key, position.eps.shape))
        exact = jax.grad(lambda point: log_joint(flow.coordinates, target, point, Point(0, 0, 0))[0])(point)
        return flow.restored(flow.force(flow.arranged(point))[0]), exact

    for single, double in zip(*both(random.key(0)), strict=True):
        np.testing.assert_allclose(single, double, rtol=1e-4, atol=1e-4)
