"""A covariance term that is written outside the engine fits, dense and in blocks."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.observations.links import LOGIT
from spatbin_jax.options import POSITIVE
from tests.support import XY


@dataclass(frozen=True)
class Stripes(Term):
    """Sites that are nearly level with each other share an effect, as along the rows of a ploughed field."""

    @property
    def domains(self):
        return {"stripes": POSITIVE}

    def parameters(self, sites):
        return (Parameter("stripes", 0.5, 1e-4, 100.0, log=True),)

    def matrix(self, params, one, other):
        return params["stripes"] * jnp.exp(-jnp.abs(one["position"][:, 1:2] - other["position"][:, 1]) / 0.3)

    def diagonal(self, params, at):
        return params["stripes"]

    def reach(self, params):
        return 10.0


@dataclass(frozen=True)
class StripedLogit(sb.SpatialLogit):
    @property
    def regression(self):
        return replace(super().regression, terms=(Stripes(),))


def covariance(coords, variance, length, stripes):
    return variance * np.exp(-cdist(coords, coords) / length) + stripes * np.exp(-cdist(*2 * [coords[:, 1:]]) / 0.3)


COORDS = np.random.default_rng(0).uniform(0, 10, (90, 2))
FIELD = np.linalg.cholesky(covariance(COORDS, 1, 2, 0.8)) @ np.random.default_rng(1).normal(size=90)
TABLE = pd.DataFrame(COORDS, columns=list(XY)).assign(
    n=40, k=np.random.default_rng(2).binomial(40, special.expit(FIELD))
)


def laplace(theta):
    """The log-likelihood, the mode and its variances, by the textbook formulas with explicit inverses."""
    matrix, mode = covariance(COORDS, *np.exp(theta[1:])), np.zeros(90)
    precision = np.linalg.inv(matrix)
    for _ in range(12):
        chance = special.expit(theta[0] + mode)
        weight = np.diag(40 * chance * (1 - chance))
        mode = mode + np.linalg.solve(precision + weight, TABLE.k.to_numpy() - 40 * chance - precision @ mode)
    value = np.sum(np.log(special.comb(40, TABLE.k) * chance**TABLE.k * (1 - chance) ** (40 - TABLE.k)))
    value -= mode @ precision @ mode / 2 + np.linalg.slogdet(np.eye(90) + matrix @ weight)[1] / 2
    return value, mode, np.diag(np.linalg.inv(precision + weight))


@pytest.mark.parametrize("options", [{}, {"block_size": 30, "block_neighbors": 60}], ids=["dense", "blocks"])
def test_the_fit_is_the_maximum_of_the_textbook_likelihood(options):
    best = optimize.minimize(lambda theta: -laplace(theta)[0], np.zeros(4), jac="3-point")
    fit = sb.fit(
        "k ~ 1", TABLE, coords=XY, trials="n", model=StripedLogit(**options), method="blocks" if options else "laplace"
    )
    assert fit.method == ("blocks" if options else "laplace") and fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert list(fit.spatial.index) == ["variance", "range", "stripes"]
    np.testing.assert_allclose(fit.spatial.estimate, np.exp(best.x[1:]), rtol=0.01)
    _, mode, variance = laplace(best.x)
    np.testing.assert_allclose(
        fit.predict(TABLE).probability, LOGIT.probability({}, best.x[0] + mode, variance), atol=1e-3
    )
    assert fit.check()["dependence"].passed


def test_a_sum_draws_with_the_sum_of_the_covariances(x64):
    params, at = {"variance": 1.0, "range": 2.0, "stripes": 0.8}, {"position": COORDS[:20]}
    both, wanted = Field() + Stripes(), covariance(COORDS[:20], 1, 2, 0.8)
    np.testing.assert_allclose(both.matrix(params, at, at), wanted)
    assert both.diagonal(params, at) == 1.8 and both.reach(params) == 10
    np.testing.assert_allclose(np.cov(both.draw(params, at, 40_000, np.random.default_rng(0)).T), wanted, atol=0.05)


def test_mcmc_says_which_methods_take_other_terms():
    with pytest.raises(sb.InputError, match="Use method='ep' or method='blocks'"):
        sb.fit("k ~ 1", TABLE, coords=XY, trials="n", model=StripedLogit(), method="mcmc")
