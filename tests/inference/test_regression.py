import numpy as np
import pytest
from scipy import optimize, special, stats

from spatbin_jax.inference.regression import independence_fit
from spatbin_jax.inference.sites import Sites


@pytest.mark.parametrize(("link", "inverse"), [("logit", special.expit), ("probit", special.ndtr)])
@pytest.mark.parametrize(("trials", "shift"), [(1, 0), (4, 0.5)])
def test_the_independence_fit_maximises_the_binomial_likelihood(link, inverse, trials, shift):
    rng, n = np.random.default_rng(0), 2500
    X, offset = np.c_[np.ones(n), rng.normal(size=n)], shift * rng.random(n)
    y = rng.binomial(trials, inverse(X @ [-0.5, 0.4] + offset)).astype(float)

    def loss(beta):
        return -stats.binom.logpmf(y, trials, inverse(X @ beta + offset)).sum()

    found = independence_fit(Sites(y, np.full(n, float(trials)), X, offset, np.zeros((n, 2))), link)
    np.testing.assert_allclose(found.beta, optimize.minimize(loss, [-0.5, 0.4], method="Nelder-Mead").x, atol=2e-4)
    assert found.loglik == pytest.approx(-loss(found.beta), abs=1e-8)
