import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

import spatbin_jax as sb
from spatbin_jax.likelihoods import Pairs, cross_ratio, cross_ratio_by_site, cross_ratio_data, find_pairs
from spatbin_jax.models.cross_ratio.copula import latent_correlation, matching_copula
from tests.support import central_difference, design, survey

pytestmark = pytest.mark.usefixtures("x64")
ONE_PAIR = Pairs(np.array([0]), np.array([1]), np.array([1.0]))


def exact_pair(y, first, second, log_ratio):
    """The printed formula, in enough digits to survive its cancellation."""
    a, b, ratio = 1 / (1 + mpmath.exp(-first)), 1 / (1 + mpmath.exp(-second)), mpmath.exp(log_ratio)
    linear = 1 + (a + b) * (ratio - 1)
    both = (
        a * b if ratio == 1 else (linear - mpmath.sqrt(linear**2 - 4 * ratio * (ratio - 1) * a * b)) / (2 * (ratio - 1))
    )
    cell = [[1 - a - b + both, b - both], [a - both, both]][y[0]][y[1]]
    return mpmath.log(cell**2 / ((a if y[0] else 1 - a) * (b if y[1] else 1 - b)))


def exact_derivatives(function, at):
    with mpmath.workdps(1200):
        at, step, axes = mpmath.matrix(list(at)), mpmath.mpf(10) ** -60, mpmath.eye(len(at))
        moves = [axes[:, i] * step for i in range(len(at))]
        gradient = [(function(*(at + u)) - function(*(at - u))) / (2 * step) for u in moves]
        hessian = [
            [
                sum(s * t * function(*(at + s * u + t * v)) for s in (1, -1) for t in (1, -1)) / (4 * step**2)
                for v in moves
            ]
            for u in moves
        ]
        return float(function(*at)), np.array(gradient, float), np.array(hessian, float)


@jax.jit
def derivatives(theta, data):
    def value(theta):
        return cross_ratio({"beta": theta[:-1], "alpha": theta[-1]}, data)

    return value(theta), jax.grad(value)(theta), jax.hessian(value)(theta)


@pytest.mark.parametrize("log_ratio", [0, 1e-9, -0.7, 3, 40, -40, 900, -900])
def test_value_gradient_and_hessian_at_the_extremes(log_ratio):
    predictors = [(0.0, 0.4), (30, 29), (-30, 28.5), (-30, -1), (2, 30)]
    for y, predictor in itertools.product([(0, 0), (0, 1), (1, 0), (1, 1)], predictors):
        theta = np.array([*predictor, log_ratio], float)
        found = derivatives(theta, cross_ratio_data(y, np.eye(2), ONE_PAIR))
        wanted = exact_derivatives(lambda *at, y=y: exact_pair(y, *at), theta)
        for one, other in zip(found, wanted, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9, err_msg=f"{y} {theta}")


@pytest.mark.parametrize("log_ratio", [0, 5, 19, 60, 900])
def test_sites_with_one_design_row(log_ratio):
    for y, predictor in itertools.product([(0, 0), (0, 1), (1, 1)], [0.0, -1.5, 30]):
        theta = np.array([predictor, log_ratio], float)
        found = derivatives(theta, cross_ratio_data(y, np.ones((2, 1)), ONE_PAIR))
        wanted = exact_derivatives(lambda eta, t, y=y: exact_pair(y, eta, eta, t), theta)
        for one, other in zip(found, wanted, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9, err_msg=f"{y} {theta}")


def plain(beta, log_ratio, y, X, pairs, weights):
    margin = special.expit(np.where(y == 1, 1, -1) * (X @ beta))
    a, b = margin[pairs.first], margin[pairs.second]
    ratio = np.exp(np.where(y[pairs.first] == y[pairs.second], log_ratio, -log_ratio))
    linear = 1 + (a + b) * (ratio - 1)
    cell = 2 * ratio * a * b / (linear + np.sqrt(linear**2 - 4 * ratio * (ratio - 1) * a * b))
    return weights @ np.log(cell**2 / (a * b))


@pytest.mark.parametrize("n, cutoff, devices", [(60, 3, 1), (700, 20, 2)])
def test_chunked_weighted_sum_against_numpy(n, cutoff, devices):
    table = survey(n)
    y, X, pairs = table.z.to_numpy(), design(table), find_pairs(table[["x", "y"]], max_distance=cutoff)
    weights = np.random.default_rng(0).uniform(size=len(pairs.first))
    data = cross_ratio_data(y, X, pairs, decay="exponential", weights=weights)
    assert len(data.pairs.ends.devices()) == devices

    def ours(theta, function=cross_ratio):
        return function({"beta": theta[:2], "alpha": theta[2], "range": theta[3]}, data)

    def reference(theta):
        return plain(theta[:2], theta[2] * np.exp(-pairs.distance / theta[3]), y, X, pairs, weights)

    theta = np.array([-0.3, 0.8, 1.5, 2.0])
    np.testing.assert_allclose(jax.vmap(ours)(jnp.stack([theta, theta / 2])), [reference(theta), reference(theta / 2)])
    np.testing.assert_allclose(ours(theta, cross_ratio_by_site).sum(), reference(theta))
    np.testing.assert_allclose(jax.grad(ours)(theta), central_difference(reference, theta), rtol=1e-6)
    np.testing.assert_allclose(
        jax.hessian(ours)(theta), central_difference(jax.grad(ours), theta), rtol=1e-6, atol=1e-5
    )


def test_gradient_in_the_distances():
    table = survey(30)
    pairs = find_pairs(table[["x", "y"]], neighbors=3)
    data, params = (
        cross_ratio_data(table.z, design(table), pairs),
        {"beta": np.array([0.1, 0.5]), "alpha": 0.7},
    )
    by_params, by_data = jax.grad(cross_ratio, argnums=(0, 1), allow_int=True)(params, data)
    # The likelihood depends on alpha / distance alone.
    assert np.sum(by_data.pairs.features["distance"] * data.pairs.features["distance"]) == pytest.approx(
        -0.7 * by_params["alpha"]
    )


def test_float32_stays_float32():
    table = survey(40)
    pairs = find_pairs(table[["x", "y"]], neighbors=4)
    single, double = (
        cross_ratio(
            {"beta": np.array([0.1, 0.5], kind), "alpha": 0.7},
            cross_ratio_data(table.z, design(table).astype(kind), pairs),
        )
        for kind in (np.float32, np.float64)
    )
    assert single.dtype == np.float32
    assert float(single) == pytest.approx(float(double), rel=1e-5)


@pytest.mark.parametrize(
    "y, pairs, weights, message",
    [
        ([0, 2], ONE_PAIR, None, "0 or 1"),
        ([0, 1, 1], ONE_PAIR, None, "must be \\(sites,\\)"),
        ([0, 1], ONE_PAIR._replace(second=np.array([2])), None, "two different sites"),
        ([0, 1], ONE_PAIR._replace(distance=np.zeros(1)), None, "floor"),
        ([0, 1], ONE_PAIR, [-1], "non-negative"),
    ],
)
def test_bad_arrays(y, pairs, weights, message):
    with pytest.raises(sb.InputError, match=message):
        cross_ratio_data(y, np.eye(2), pairs, weights=weights)


def test_copula_reproduces_the_cross_ratio():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(0.01, 0.99, (2, 80))
    log_ratio = np.r_[rng.uniform(-0.3, 0.3, 40), rng.uniform(-3, 6, 40)]
    for a_i, b_i, wanted, rho in zip(a, b, log_ratio, latent_correlation(a, b, log_ratio), strict=True):
        both = stats.multivariate_normal.cdf(special.ndtri([a_i, b_i]), cov=[[1, rho], [rho, 1]], abseps=1e-12)
        assert np.log(both * (1 - a_i - b_i + both) / ((a_i - both) * (b_i - both))) == pytest.approx(wanted, abs=2e-3)


def test_an_impossible_copula_is_repaired_and_says_so():
    copula = matching_copula(np.zeros(3), np.array([[0, 8, 8], [8, 0, -8], [8, -8, 0.0]]))
    np.testing.assert_allclose(np.sum(copula.factor**2, axis=1), 1)
    assert copula.repair == pytest.approx(0.5, abs=0.01)
