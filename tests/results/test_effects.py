import itertools

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import special

import spatbin_jax as sb
from spatbin_jax.inference.sites import Sites
from spatbin_jax.runtime.devices import computing
from tests.support import field, lattice, quick_fit

TABLE = field().assign(wet=lambda table: (table.y % 3 == 0) * 1.0, year=lambda table: 2000 + table.index % 20)


def test_with_no_field_they_are_statsmodels():
    formula = "z ~ a + wet + year"
    found = quick_fit("probit", TABLE, formula, fixed={"nugget": 1, "range": 1}).marginal_effects()
    wanted = smf.probit(formula, TABLE).fit(disp=False).get_margeff(dummy=True)
    assert found.change.tolist() == ["per unit", "from 0 to 1", "per unit"]
    np.testing.assert_allclose(found.estimate, wanted.margeff, atol=1e-5)
    np.testing.assert_allclose(found[["lower", "upper"]], wanted.conf_int(), atol=5e-4)
    np.testing.assert_allclose(found.std_error, wanted.margeff_se, rtol=3e-3)


@pytest.mark.parametrize("name", ["logit", "cross-ratio", "max-stable"])
def test_they_are_changes_in_the_mean_marginal_prediction(name):
    table = TABLE.assign(area=np.exp(TABLE.a / 5))
    fit = quick_fit(name, table, "z ~ poly(a, 2) + C(soil, Treatment('loam')) + offset(log(area))")

    def mean(**changes):
        return fit.predict(table.assign(**changes), marginal=True).probability.mean()

    wanted = {
        "a": (mean(a=table.a + 1e-4) - mean(a=table.a - 1e-4)) / 2e-4,
        "soil[T.clay]": mean(soil="clay") - mean(soil="loam"),
        "soil[T.sand]": mean(soil="sand") - mean(soil="loam"),
    }
    assert fit.marginal_effects().estimate.to_dict() == pytest.approx(wanted, abs=1e-6)


def test_the_logits_error_allows_for_its_variance():
    fit = quick_fit("logit", TABLE, method="laplace")
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def effect(theta):
        beta = fit.arrangement.basis @ theta[:2]
        chance = special.expit(beta[0] + beta[1] * TABLE.a.to_numpy()[:, None] + np.exp(theta[2] / 2) * nodes)
        return beta[1] * np.mean(chance * (1 - chance) @ weights) / weights.sum()

    theta = fit.estimate.optimum.theta
    gradient = np.array([effect(theta + step) - effect(theta - step) for step in 1e-5 * np.eye(4)]) / 2e-5
    wanted = np.sqrt(gradient @ fit.estimate.uncertainty.covariance @ gradient)
    assert fit.marginal_effects().std_error.a == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize("table", [TABLE, TABLE.assign(x=np.arange(196.0), y=2.0)])
def test_a_logit_whose_variance_is_vague_finds_the_effect_that_the_probit_finds(table):
    """Without priors, the logit's variance and its coefficients form a ridge here."""
    logit, probit = quick_fit("logit", table), quick_fit("probit", table, priors=True)
    found, wanted = logit.marginal_effects().loc["a"], probit.marginal_effects().loc["a"]
    assert found.estimate == pytest.approx(wanted.estimate, abs=0.2 * wanted.std_error)
    assert found.std_error == pytest.approx(wanted.std_error, rel=0.1)
    # The interval reaches down to the slope of a logit with no field, and not to zero.
    plain = quick_fit("logit", table, fixed={"variance": 1e-6, "range": 1})
    assert 0 < logit.conf_int().lower.a < plain.params.a and logit.pvalues.a < 0.001


@pytest.mark.parametrize("centering", ["half", "mean"])
def test_the_autologistics_margin_matches_enumeration(centering):
    coords, predictor = lattice(3, 3).to_numpy(float), np.linspace(-1.5, 0.5, 9)
    near = np.abs(coords[:, None] - coords).sum(axis=2) == 1
    states = np.array(list(itertools.product([0, 1], repeat=9)))

    def exact(predictor):
        centre = special.expit(predictor) if centering == "mean" else np.full(9, 0.5)
        energy = states @ (predictor - 0.8 * near @ centre) + 0.4 * np.sum(states @ near * states, axis=1)
        return special.softmax(energy) @ states.mean(axis=1)

    with computing():
        sites = Sites(np.zeros(9), np.ones(9), np.zeros((9, 0)), np.zeros(9), coords)
        margin = sb.Autologistic(centering).margin({"association": 0.8}, None, sites)
        assert margin.average(predictor) == pytest.approx(exact(predictor), abs=0.003)
        slopes = [(exact(predictor + step) - exact(predictor - step)) / 2e-5 for step in 1e-5 * np.eye(9)]
        np.testing.assert_allclose(margin.slopes(predictor), slopes, rtol=0.05)


def test_where_a_slope_would_mislead_the_change_is_between_quartiles():
    table = TABLE.assign(wet=np.where(TABLE.wet, np.where(TABLE.x > 3, "yes", "Y"), "no"), count=TABLE.y % 5)
    fit = quick_fit("cross-ratio", table, "z ~ wet + year + I(year > 2009.5) + sqrt(count)")
    found = fit.marginal_effects()
    assert found.change.tolist() == ["from no", "from 2004 to 2014", "from 1 to 3"]
    early, late = (fit.predict(table.assign(year=year), marginal=True).probability.mean() for year in (2004, 2014))
    assert found.estimate.year == pytest.approx(late - early)
