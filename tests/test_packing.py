"""Rows as a sweep takes them, and the force that they put on a trajectory."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax import random
from scipy import special

from lfpt.models.problem import problem_of
from lfpt.sampling.moves.chart import Chart
from lfpt.sampling.moves.trajectory import Point, force, log_joint
from lfpt.sampling.state import Stage, starting_position
from tests.helpers import extended, trial

pytestmark = pytest.mark.usefixtures("x64")
FULL = trial(3).iloc[:-1]
LAYOUTS = {
    "a table": (FULL, True),
    "three tables": (pd.concat([FULL] * 3), True),
    "a list": (pd.concat([FULL, *[FULL.iloc[:1]] * 4]), False),
}


def first_stage(problem):
    return Stage(problem, *(x[0] for x in problem.outcomes))


@pytest.mark.parametrize("name", ["shared", "covariates"])
@pytest.mark.parametrize(("rows", "is_table"), LAYOUTS.values(), ids=LAYOUTS)
def test_packed_and_separated_rows_have_the_same_likelihood(name, rows, is_table):
    whole, generator = problem_of(extended(name, rows=rows)), np.random.default_rng(0)
    signal, coefficients = generator.normal(size=(8, 6)), generator.normal(size=len(whole.effects.column))
    logits = signal[whole.subject, whole.point] + whole.offsets(coefficients)
    assert whole.packed().is_table == is_table
    for part, seen, yes in zip(whole.packed().separated(), *whole.outcomes, strict=True):
        stage, slope = first_stage(part), np.zeros((8, 6))
        packed = stage.at_rows(jax.numpy.asarray(signal)) + part.offsets(coefficients)
        expected = np.sum(seen * special.log_expit(np.where(yes, logits, -logits)))
        np.testing.assert_allclose(stage.log_likelihood(packed) + np.sum(~stage.seen) * np.log(2), expected)
        np.add.at(slope, (whole.subject, whole.point), seen * (yes - special.expit(logits)))
        np.testing.assert_allclose(stage.to_table(stage.slope(packed)), slope, atol=1e-12)


def test_the_force_is_the_gradient_of_the_energy(unoptimised):
    stage = first_stage(problem_of(extended("shared", rows=FULL)).packed())

    @jax.jit
    def both(key):
        position = starting_position(key, stage)
        chart = Chart(position, stage)
        point = Point(chart.point + 0.1, position.deviations, random.normal(key, position.eps.shape))
        exact = jax.grad(lambda point: log_joint(chart, stage, point, Point(0, 0, 0))[0])(point)
        return force(chart, stage, point), exact

    for single, double in zip(*both(random.key(0)), strict=True):
        np.testing.assert_allclose(single, double, rtol=1e-4, atol=1e-4)
