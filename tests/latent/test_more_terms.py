"""Groups, fields by time and varying coefficients as covariance terms, against matrices that are written out."""

import jax
import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import Grouping, Structure, Varying
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.layout.placement import lies_together
from spatbin_jax.latent.observations.links import LOGIT, PROBIT
from spatbin_jax.latent.regression import LatentRegression
from tests.support import central_difference

RNG = np.random.default_rng(0)
PLACES = np.tile(RNG.uniform(0, 5, (8, 2)), (3, 1))
TIME, CODES, X = np.repeat([0.0, 1.0, 3.5], 8), RNG.integers(4, size=24), RNG.normal(size=24)
SLOPES, VARYING = Grouping("g", 4, ("Intercept", "x")), Varying("field(x)")
AT = {
    "position": PLACES,
    "time": TIME,
    SLOPES.codes: CODES,
    SLOPES.values: np.column_stack([np.ones(24), X]),
    VARYING.values: X,
}
PARAMS = {"variance": 0.7, "range": 2.0, "variance[g]": 0.5, "variance[x|g]": 0.3, "correlation[g]": -0.4}
PARAMS |= {
    "variance[time]": 0.6,
    "range[time]": 1.0,
    "rho[time]": 0.7,
    "variance[field(x)]": 0.2,
    "range[field(x)]": 3.0,
}


def written_out():
    distance, values, cross = cdist(PLACES, PLACES), AT[SLOPES.values], -0.4 * np.sqrt(0.5 * 0.3)
    groups = (CODES[:, None] == CODES) * (values @ [[0.5, cross], [cross, 0.3]] @ values.T)
    times = 0.6 * np.exp(-distance) * 0.7 ** np.abs(TIME[:, None] - TIME)
    return 0.7 * np.exp(-distance / 2) + groups + times + 0.2 * np.exp(-distance / 3) * np.outer(X, X)


def test_the_terms_have_the_covariance_that_they_state_and_draw_with_it(x64):
    term = LatentRegression.of(LOGIT, Field(), Structure((SLOPES,), (), (VARYING,), True), "ar1").covariance
    wanted = written_out()
    assert set(term.domains) == set(PARAMS)
    np.testing.assert_allclose(term.matrix(PARAMS, AT, AT), wanted)
    np.testing.assert_allclose(term.diagonal(PARAMS, AT), np.diag(wanted))
    found, spread = np.cov(term.draw(PARAMS, AT, 60_000, np.random.default_rng(1)).T), np.sqrt(np.diag(wanted))
    assert np.abs((found - wanted) / np.outer(spread, spread)).max() < 0.025


def test_three_correlated_columns_always_make_a_valid_covariance():
    group = Group(Grouping("g", 2, ("Intercept", "a", "b")))
    for values in np.random.default_rng(0).uniform(-0.99, 0.99, (20, 3)):
        matrix = group.level_covariance(dict(zip(group.domains, [1, 2, 3, *values], strict=True)))
        precision = np.linalg.inv(matrix)
        np.testing.assert_allclose(np.diag(matrix), [1, 2, 3])
        np.testing.assert_allclose(-precision[1, 2] / np.sqrt(precision[1, 1] * precision[2, 2]), values[2])


def test_the_probit_stays_marginal_with_groups_and_times(x64):
    model = LatentRegression.of(PROBIT, Field(size="nugget"), Structure((Grouping("g", 4),), timed=True), "iid")
    params = {"beta": np.array([0.6]), "range": 2.0, "nugget": 0.4, "variance[g]": 1.5}
    params |= {"variance[time]": 0.8, "range[time]": 1.0}
    sites = Sites(np.zeros(24), np.ones(24), np.ones((24, 1)), np.zeros(24), PLACES, inputs=AT)
    assert model.simulate(params, sites, 20_000, np.random.default_rng(0)).mean() == pytest.approx(0.7257, abs=0.007)
    np.testing.assert_allclose(model.marginal(params, sites, np.full(24, 0.6)), special.ndtr(0.6))


def test_the_public_likelihoods_take_the_terms(x64):
    y, ones = np.random.default_rng(2).integers(6, size=24), np.ones((24, 1))
    terms = {"groups": {"g": CODES}, "slopes": {"g": {"x": X}}, "time": TIME, "temporal": "ar1", "varying": {"x": X}}
    data = sb.likelihoods.latent_data(y, ones, PLACES, trials=np.full(24, 5), **terms)

    @jax.jit
    @jax.value_and_grad
    def loglik(theta):
        return sb.likelihoods.logit_laplace({"beta": np.zeros(1), **dict(zip(PARAMS, theta, strict=True))}, data)

    matrix, mode = written_out(), np.zeros(24)
    for _ in range(20):
        chance = special.expit(mode)
        weight = np.diag(5 * chance * (1 - chance))
        mode = np.linalg.solve(np.linalg.inv(matrix) + weight, weight @ mode + y - 5 * chance)
    wanted = np.log(special.comb(5, y) * chance**y * (1 - chance) ** (5 - y)).sum() - mode @ (y - 5 * chance) / 2
    theta = np.array(list(PARAMS.values()))
    value, gradient = loglik(theta)
    assert value == pytest.approx(wanted - np.linalg.slogdet(np.eye(24) + matrix @ weight)[1] / 2, abs=1e-8)
    np.testing.assert_allclose(gradient, central_difference(lambda at: loglik(at)[0], theta), atol=1e-6)


def test_villages_lie_together_and_observers_do_not():
    rng = np.random.default_rng(0)
    villages, observers = np.repeat(np.arange(100), 10), rng.integers(30, size=1000)
    homes = rng.uniform(0, 100, (100, 2))[villages] + rng.normal(0, 0.2, (1000, 2))
    assert lies_together(homes, villages) == (True, 10) and not lies_together(homes, observers)[0]
    with pytest.raises(sb.InputError, match="'g' are scattered"):
        sb.likelihoods.blocks_data(observers % 2, np.ones((1000, 1)), homes, groups={"g": observers})
