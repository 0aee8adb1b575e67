"""Groups, times and smooths against R. make.py wrote the tables, and references.R wrote what R finds for them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import spatbin_jax as sb

HERE = Path(__file__).parent
REFERENCES = json.loads((HERE / "references.json").read_text())

# The formula, and how the years' fields are related if there are any.
DESIGNS = {
    "crossed": ("z ~ a + (1 | observer) + (1 | vessel)", None),
    "nested": ("z ~ a + (1 | team/member)", None),
    "slopes": ("z ~ a + (a | observer)", None),
    "yearly": ("z ~ a", "iid"),
    "ar1": ("z ~ a", "ar1"),
}
SMOOTHS = {
    "smooth": "z ~ a + s(depth)",
    "cyclic": "z ~ a + s(day, bs='cc')",
    "by_factor": "z ~ a + soil + s(depth, by=soil)",
}


def fitted(name, formula, temporal=None, **options):
    model = sb.SpatialLogit(temporal=temporal) if temporal else sb.SpatialLogit()
    options |= {"time": "year"} if temporal else {}
    table = pd.read_csv(HERE / f"{name}.csv")
    return sb.fit(formula, table, coords=("x", "y"), trials="n", model=model, method="laplace", **options)


def assert_matches(fit, reference):
    params, bse, spatial, errors = (pd.Series(reference[key]) for key in ("params", "bse", "spatial", "spatial_errors"))
    assert fit.converged
    assert fit.loglik == pytest.approx(reference["loglik"], abs=0.01)
    np.testing.assert_allclose(fit.bse, bse, rtol=0.03)
    assert set(fit.spatial.index) == set(spatial.index)
    found = fit.spatial.loc[spatial.index]
    np.testing.assert_allclose(found.std_error, errors, rtol=0.03)
    # Both sides maximise the same function, so their estimates differ only by where the optimisers stop.
    np.testing.assert_allclose((fit.params.to_numpy() - params) / bse, 0, atol=0.03)
    np.testing.assert_allclose((found.estimate - spatial) / errors, 0, atol=0.03)


@pytest.mark.parametrize("name", DESIGNS)
def test_simulated_design_matches_r(name):
    assert_matches(fitted(name, *DESIGNS[name]), REFERENCES[name])


def test_gambia_with_villages_matches_glmmtmb(real):
    table = real("gambia")
    table["village"] = table.groupby(["x", "y"]).ngroup()
    formula = "pos ~ I(age/365) + netuse + treated + green + phc + (1 | village)"
    fit = sb.fit(formula, table, coords=("x", "y"), model=sb.SpatialLogit(), method="laplace")
    assert_matches(fit, REFERENCES["gambia"])
    # The figures that come with the data, from a separate run of glmmTMB. They include no errors.
    assert fit.loglik == pytest.approx(-1180.871, abs=0.01)
    params = [-1.3131, 0.2448, -0.3659, -0.3722, 0.0114, -0.3206]
    np.testing.assert_allclose((fit.params - params) / fit.bse, 0, atol=0.03)
    spatial = fit.spatial.loc[["variance", "range", "variance[village]"]]
    np.testing.assert_allclose((spatial.estimate - [0.6062, 17_408, 0.1919]) / spatial.std_error, 0, atol=0.03)


@pytest.mark.parametrize("name", SMOOTHS)
def test_smooth_without_a_field_matches_mgcv(name):
    fit = fitted(name, SMOOTHS[name], fixed={"variance": 1e-8, "range": 1})
    curve = pd.DataFrame(REFERENCES[name]["curve"])
    new = curve.drop(columns=["logit", "std_error"]).assign(a=0.0, x=5.0, y=5.0)
    logits = special.logit(fit.predict(new, marginal=True).probability)
    assert fit.converged
    np.testing.assert_allclose((logits - curve.logit) / curve.std_error, 0, atol=0.25)
