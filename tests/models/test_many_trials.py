"""With many trials a site's probability is nearly known, so a normal model for its empirical link is the reference."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from tests.support import XY, central_difference

METHODS = [("probit", "ep"), ("probit", "blocks"), ("logit", "laplace"), ("logit", "ep"), ("logit", "blocks")]
MODELS = {"probit": sb.SpatialProbit, "logit": sb.SpatialLogit}


def counts(link, trials, sites=100, rows=1):
    """`a` is constant at a location, and `w` varies among its rows."""
    rng = np.random.default_rng(1)
    coords = rng.uniform(0, 10, (sites, 2))
    field = np.linalg.cholesky(0.5 * np.exp(-cdist(coords, coords) / 2)) @ rng.normal(size=sites)
    table = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "a": rng.normal(size=sites), "n": trials})
    table = pd.concat([table] * rows, ignore_index=True).assign(w=rng.normal(size=sites * rows))
    predictor = -0.3 + 0.3 * table.a + 0.2 * table.w * (rows > 1) + np.tile(field, rows)
    chance = special.ndtr(predictor / np.sqrt(0.5)) if link == "probit" else special.expit(predictor)
    return table.assign(k=rng.binomial(trials, chance))


def normal_errors(table, link):
    """Standard errors of the intercept, `a` and the log range."""
    share = ((table.k + 0.5) / (table.n + 1)).to_numpy()
    values = special.ndtri(share) if link == "probit" else special.logit(share)
    slope = stats.norm.pdf(values) if link == "probit" else share * (1 - share)
    noise, distance = np.diag(share * (1 - share) / table.n / slope**2), cdist(table[list(XY)], table[list(XY)])

    def loss(theta):
        variance = np.exp(theta[3])
        # The probit's coefficients are marginal: those given the field are larger by this factor.
        mean = (theta[0] + theta[1] * table.a) * (np.sqrt(1 + variance) if link == "probit" else 1)
        factor = np.linalg.cholesky(variance * np.exp(-distance / np.exp(theta[2])) + noise)
        return np.sum(np.linalg.solve(factor, values - mean) ** 2) / 2 + np.log(np.diag(factor)).sum()

    best = optimize.minimize(loss, np.zeros(4)).x
    hessian = central_difference(lambda at: central_difference(loss, at, 1e-3), best, 1e-3)
    return np.sqrt(np.diag(np.linalg.inv(hessian)))[:3]


def errors(table, link, method, formula="k ~ a"):
    fit = sb.fit(formula, table, coords=XY, trials="n", model=MODELS[link](), method=method)
    assert fit.converged
    return np.r_[fit.bse[["Intercept", "a"]], fit.spatial.std_error["range"] / fit.spatial.estimate["range"]]


@pytest.mark.parametrize(("link", "method"), METHODS)
def test_errors_match_the_normal_model(link, method):
    for trials in (30_000, 1_000_000, 10_000_000):
        table = counts(link, trials)
        np.testing.assert_allclose(errors(table, link, method), normal_errors(table, link), rtol=0.03)


@pytest.mark.parametrize(("link", "method"), [("probit", "ep"), ("logit", "blocks")])
def test_a_covariate_that_varies_within_locations_leaves_the_other_errors_alone(link, method):
    for trials in (30_000, 10_000_000):
        found = errors(counts(link, trials, rows=2), link, method, "k ~ w + a")
        np.testing.assert_allclose(found, normal_errors(counts(link, trials), link), rtol=0.03)


def test_newtons_method_by_conjugate_gradients_takes_many_trials():
    table = counts("logit", 10_000_000, sites=600)
    np.testing.assert_allclose(errors(table, "logit", "laplace"), normal_errors(table, "logit"), rtol=0.03)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_a_smooth_field_with_many_trials_is_recovered(link):
    """Its covariance is nearly singular, so the posterior must be found by a stable factorisation."""
    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.uniform(0, 10, (300, 2)), columns=list(XY)).assign(n=1_000_000)
    scaled = np.sqrt(5) * cdist(table[list(XY)], table[list(XY)]) / 4
    covariance = 0.5 * (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
    predictor = np.linalg.cholesky(covariance) @ rng.normal(size=300)
    chance = special.ndtr(predictor) if link == "probit" else special.expit(predictor)
    table["k"] = rng.binomial(table.n, chance)
    fit = sb.fit("k ~ 1", table, coords=XY, trials="n", model=MODELS[link](smoothness=2.5), method="ep")
    assert fit.converged
    np.testing.assert_allclose(fit.predict(table).probability, chance, atol=2e-3)


def test_single_precision_warns_of_many_trials():
    with pytest.warns(sb.ConvergenceWarning) as caught:
        sb.fit("k ~ a", counts("probit", 3000), coords=XY, trials="n", method="blocks", precision="float32")
    assert "3,000 trials. Past 1,000, rounding in float32" in str(caught[0].message)


@pytest.mark.parametrize("trials", [1, 30, 1000])
def test_with_few_trials_errors_match_second_differences_of_the_likelihood(trials, x64):
    table = counts("probit", trials)
    fit = sb.fit("k ~ a", table, coords=XY, trials="n", method="ep")
    data = sb.likelihoods.latent_data(table.k, np.c_[np.ones(100), table.a], table[list(XY)], trials=table.n)

    def loglik(theta):
        return float(sb.likelihoods.probit_ep({"beta": theta[:2], "range": theta[2], "nugget": theta[3]}, data))

    best = np.r_[fit.params, fit.spatial.estimate]
    hessian = central_difference(lambda at: central_difference(loglik, at, 1e-3), best, 1e-3)
    np.testing.assert_allclose(
        np.r_[fit.bse, fit.spatial.std_error], np.diag(np.linalg.inv(-hessian)) ** 0.5, rtol=0.03
    )
