"""Formulas that would not do what they seem to, and what their refusals advise."""

from dataclasses import replace

import numpy as np
import pytest

import lfpt
from lfpt.data.model_matrix import ModelMatrix
from tests.helpers import trial

pytestmark = pytest.mark.versions
ROWS = trial(n_subjects=12).assign(**{"a b": lambda rows: rows["age"], "a_b": lambda rows: rows["dose"]})


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("age**2", "I(age**2)"),
        ("age + age^2", "I(age**2)"),
        ("arm * log(age)^3", "I(log(age)**3)"),
        ("age + age:age", "I(age**2)"),
        ("`a b` * `a b`", "I(`a b`**2)"),
        ("age - 50", "I(age - 50)"),
        ("arm + age - dose", "I(age - dose)"),
        ("age / 10", "I(age / 10)"),
        ("factor(age)", "C(age)"),
        ("arm + as.factor(age)", "C(age)"),
        ("ns(age, 3)", "cr(age, df=4)"),
        ("I(age^2)", "I(age**2)"),
        ("abs(dose)", "np.abs(dose)"),
    ],
)
def test_a_refusal_names_a_formula_that_is_taken(formula, advice):
    with pytest.raises(lfpt.DataError) as error:
        lfpt.read(ROWS, covariates=formula)
    assert advice in str(error.value)
    assert lfpt.read(ROWS, covariates=advice).x.shape[1]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("response ~ arm * time + (1|subject)", 'right side alone.*curve of their own.*varying="arm"'),
        ("time:dose + (1 + time | subject)", 'curve of their own.*varying="dose"'),
        ("s(time)", "smooth already"),
        ("poly(age, 2, raw=TRUE)", "True and False"),
        ("scale(age, dose)", "first argument"),
        ("C(arm, Treatment(usual))", "quotes round a level"),
        ("center(2)", "names no column"),
        ("exp(age * 9)", "values beyond"),
        ("age, arm", r"Put \+ between"),
        ("np.log(age, dose)", "wrong arguments"),
    ],
)
def test_the_habits_of_other_languages_get_advice(formula, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.read(ROWS, covariates=formula)


@pytest.mark.parametrize(
    ("formula", "n_columns"),
    [("(age + dose + arm)**2", 6), ("age * arm - age:arm", 2), ("age - 1", 1), ("~ 0 + age", 1)],
)
def test_operators_that_act_on_terms_are_taken(formula, n_columns):
    assert lfpt.read(ROWS, covariates=formula).x.shape[1] == n_columns


@pytest.mark.parametrize(("formula", "column"), [("age**2", "age"), ("scale(age, dose)", "scale(age, dose)")])
def test_a_saved_design_opens_though_its_formula_is_now_refused(formula, column):
    with pytest.raises(lfpt.DataError):
        lfpt.read(ROWS, covariates=formula)
    design = lfpt.read(ROWS, covariates="age + dose").design
    assert replace(design, covariates=formula).columns.names == [column]


@pytest.mark.parametrize(
    "formula",
    [
        "poly(age, +1000)",
        "bs(age, df=+5000)",
        "bs(age, degree=--5000)",
        "cr(age, df=I(5000))",
        "cc(x=age, df=np.abs(5000))",
        "bs(age, knots=dose)",
        "bs(bs(age, 99), 99)",
        "(age + dose)**99",
        "age**999999999",
        "*".join(f"log(age + {k})" for k in range(40)),
        "I(I('a') * 99999999999)",
    ],
)
def test_a_formula_that_is_too_large_is_never_evaluated(formula, monkeypatch):
    monkeypatch.delattr(ModelMatrix, "fit")
    with pytest.raises(lfpt.DataError, match=r"too large|too many|cannot use"):
        lfpt.read(ROWS, covariates=formula)


def test_a_product_of_large_bases_is_refused_by_name():
    with pytest.raises(lfpt.DataError, match=r"bs\(dose, 99\)' gives about 9,801 columns"):
        lfpt.read(ROWS, covariates="bs(age, 99):bs(dose, 99)")


@pytest.mark.parametrize(
    ("formula", "twin"),
    [
        ("I(center(age) * center(age))", "I(center(age)**2)"),
        ("I(scale(age) * scale(age) * scale(age)):arm", "I(scale(age)**3):arm"),
        ("I(center(`a b`) * center(`a b`))", "I(center(age)**2)"),
        ("center(`a b`) + a_b", "center(age) + dose"),
        ("cr(age, df=4)", "cr(age, df=4, constraints='center')"),
        ("cs(age, df=3) * arm", "cs(age, df=3, constraints='center') * arm"),
        ("cc(dose, df=4)", "cc(dose, df=4, constraints='center')"),
    ],
)
def test_later_rows_get_the_columns_that_the_fitted_ones_did(formula, twin):
    panel = lfpt.read(ROWS, covariates=formula)
    np.testing.assert_allclose(panel.x, lfpt.read(ROWS, covariates=twin).x, atol=1e-9)
    np.testing.assert_allclose(panel.design.matrix(panel.design.table[:1], panel.time[:1]), panel.x[:1])
    assert panel.design.columns.names[0].startswith(formula.split(")")[0])


def test_a_cubic_spline_that_is_not_collinear_keeps_its_free_columns():
    panel = lfpt.read(ROWS, covariates="cr(age, df=3):dose")
    table = panel.design.table
    np.testing.assert_allclose(
        panel.design.columns.fitted.values(table).sum(axis=1), table["dose"], atol=1e-9
    )
