"""Effects on the scale of probability, predictions on the link's, and the test of a whole smooth."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import spatbin_jax as sb
from spatbin_jax.results.tables.smooths import smooths_table
from tests.support import XY, field

TABLE = field()


def test_a_probits_curve_is_the_mean_of_its_marginal_probabilities():
    fit = sb.fit("z ~ a + soil", TABLE, coords=XY, method="ep")
    found, beta = fit.effect_curve("a", [-1, 2]), fit.params.to_numpy()
    for value, row in found.iterrows():
        design = np.column_stack([np.tile([1, value], (len(TABLE), 1)), TABLE.soil == "loam", TABLE.soil == "sand"])
        assert row.probability == pytest.approx(special.ndtr(design @ beta).mean(), abs=1e-6)
        draws = np.random.default_rng(0).multivariate_normal(beta, fit.cov_params(), 4000)
        ends = np.quantile(special.ndtr(draws @ design.T).mean(axis=1), [0.025, 0.975])
        np.testing.assert_allclose([row.lower, row.upper], ends, atol=0.04)
    assert fit.effect_curve("soil").index.tolist() == ["clay", "loam", "sand"] and len(fit.plot("effects").axes) == 2
    with pytest.raises(sb.InputError, match="no covariate 'b'"):
        fit.effect_curve("b")


def test_with_no_field_the_link_scale_is_the_linear_predictor():
    fit = sb.fit("z ~ a", TABLE, model=sb.SpatialLogit(field=False), priors=False)
    found, design = fit.predict({"a": [-1, 2]}, scale="link"), np.array([[1, -1], [1, 2]])
    np.testing.assert_allclose(found.estimate, design @ fit.params, atol=1e-6)
    np.testing.assert_allclose(found.std_error**2, np.diag(design @ fit.cov_params().to_numpy() @ design.T), rtol=1e-4)


def test_the_link_scale_agrees_with_joint_draws():
    fit = sb.fit("z ~ a", TABLE, coords=XY, model=sb.SpatialLogit())
    found, draws = fit.predict(TABLE[:5], scale="link"), special.logit(fit.sample(TABLE[:5], 8000))
    np.testing.assert_allclose(found.estimate, draws.mean(axis=0), atol=0.06)
    np.testing.assert_allclose(found.std_error, draws.std(axis=0), rtol=0.06)


def smooth_fit(seed, height):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"a": np.linspace(-1, 1, 200), "n": 5})
    table["k"] = rng.binomial(5, special.expit(height * np.cos(np.pi * table.a)))
    return sb.fit("k ~ s(a)", table, trials="n", model=sb.SpatialLogit(field=False))


def test_the_test_of_a_smooth_finds_a_hump_with_no_slope_and_not_noise():
    humps = [smooth_fit(seed, height=0.6) for seed in range(5)]
    assert np.median([smooths_table(one).p_value.item() for one in humps]) < 1e-4
    assert np.median([one.pvalues["s(a)"] for one in humps]) > 0.05
    # At the stated rate, five or more of 20 has a chance of 0.3%.
    assert sum(smooths_table(smooth_fit(seed, height=0)).p_value.item() < 0.05 for seed in range(20)) < 5
