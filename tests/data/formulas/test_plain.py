import numpy as np
import pandas as pd
import pytest

from spatbin_jax.data.formulas.formulaic_calls import design_matrix, expanded_terms
from spatbin_jax.data.formulas.plain import plain_matrix, plain_terms


@pytest.mark.parametrize(
    "source", ["1", " b+a + b ", "a + 1", "I(a**2)+a+I(a ** 2)", "np_log(a+1) + f(g(a),k = 1.50) + offset(b)"]
)
def test_terms_are_those_of_formulaic(source):
    assert plain_terms(source) == expanded_terms(source)


@pytest.mark.parametrize(
    "source", ["", "0 + a", "a - 1", "a:b", "a * b", "(a + b)", "a b", "a +", "f(')')", "f(,)", "11"]
)
def test_other_terms_are_left_to_formulaic(source):
    assert plain_terms(source) is None


def factor(codes, contrast="treatment", reference=None):
    return pd.Categorical.from_codes(codes, pd.Index(["w", "u", "v"], dtype=object)), contrast, reference


VALUES = {"x": np.arange(4.0), "f": factor([0, 1, 2, 1]), "g": factor([2, 2, 0, 0], reference="u")}
VALUES |= {"test": np.arange(4) > 1, "sum": factor([0, 1, 2, 1], "sum"), "basis": {1: np.arange(4.0)}}


@pytest.mark.parametrize("sources", [[], ["x", "test"], ["g", "x", "f"]])
def test_matrices_are_those_of_formulaic(sources):
    terms = [(), *((source,) for source in sources)]
    (X, labels), (expected, names) = plain_matrix(terms, VALUES, 4), design_matrix(terms, VALUES, 4)
    assert labels == names
    np.testing.assert_array_equal(X, expected, strict=True)


@pytest.mark.parametrize("terms", [[("f",)], [(), ("x", "f")], [(), ("sum",)], [(), ("basis",)]])
def test_other_matrices_are_left_to_formulaic(terms):
    assert plain_matrix(terms, VALUES, 4) is None
