import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import spatbin_jax as sb
from spatbin_jax.mvn import bivariate_log_cdf, log_prob
from tests.mvn.exact import markov, one_factor
from tests.support import central_difference

pytestmark = pytest.mark.usefixtures("x64")
INF = np.inf


def key(seed=0):
    return jax.random.key(seed)


@pytest.mark.slow
def test_errors_are_as_large_as_reported():
    rng, ratios = np.random.default_rng(0), []
    for n, repeats in [(2, 20), (8, 20), (50, 12), (1000, 1)]:
        for family, two_sided, _ in itertools.product([one_factor, markov], [False, True], range(repeats)):
            *problem, wanted = family(rng, n, two_sided)
            value, error = log_prob(*problem, key=key(len(ratios)))
            assert error < 0.01
            ratios.append((value - wanted) / (error + 1e-10))
    # Student's t on 63 degrees of freedom passes 3 once in 260 times, and has a median size of 0.68.
    assert np.sum(np.abs(ratios) > 3) <= 5
    assert 0.5 < np.median(np.abs(ratios)) < 0.95


@pytest.mark.parametrize("options", [{"guided": False}, {"guided": False, "reorder": False}, {"points": 300_000}])
def test_other_settings_agree(options):
    *problem, wanted = markov(np.random.default_rng(1), 8, True)
    value, error = log_prob(*problem, key=key(), **options)
    assert abs(value - wanted) < 4 * error < 0.3


def test_tiny_probabilities():
    value, error = log_prob(-INF, 0.0, np.eye(1100), key=key(), points=128)
    assert float(value) == pytest.approx(-762.46, abs=0.005) and error < 1e-9
    for limit in (7.09, 30.0, 3000.0):
        value, _ = log_prob(np.array([limit, -INF]), np.full(2, INF), np.eye(2), key=key())
        assert float(value) == pytest.approx(special.log_ndtr(-limit), rel=1e-9)
        value, error = log_prob(np.full(2, limit), np.full(2, INF), np.array([[1, 0.6], [0.6, 1]]), key=key())
        assert abs(value - bivariate_log_cdf(-limit, -limit, 0.6)) < 4 * error + 1e-8 * abs(value)


def test_a_narrow_interval_gives_the_density():
    lower, upper = np.array([0.5, -INF]), np.array([0.5 + 2.0**-30, 0.2])
    value, error = log_prob(lower, upper, np.array([[1, 0.6], [0.6, 1]]), key=key())
    wanted = -30 * np.log(2) - 0.125 - np.log(2 * np.pi) / 2 + special.log_ndtr(-0.1 / 0.8)
    assert abs(value - wanted) < 4 * error + 1e-5


def test_all_outcomes_of_a_probit_sum_to_one():
    rng = np.random.default_rng(2)
    sites, mean = rng.uniform(size=8), rng.normal(size=8)
    cov = 0.9 * np.exp(-np.abs(sites[:, None] - sites) / 0.3) + 0.1 * np.eye(8)
    signs = np.array(list(itertools.product([-1.0, 1.0], repeat=8)))
    each = jax.vmap(lambda q, key: log_prob(-INF, q * mean, cov * jnp.outer(q, q), key=key))
    value, error = each(signs, jax.random.split(key(), 256))
    assert abs(np.exp(value).sum() - 1) < 4 * np.linalg.norm(np.exp(value) * error) < 2e-3


def test_degenerate_input():
    def call(lower, upper, cov):
        return tuple(
            map(
                float,
                log_prob(np.array(lower, float), np.array(upper, float), np.array(cov, float), key=key()),
            )
        )

    unit = np.eye(2)
    assert call([-INF, -INF], [INF, INF], unit) == (0, 0)
    for lower, upper in [([0, 1], [1, 1]), ([0, 2], [1, 1]), ([0, INF], [1, INF]), ([0, -INF], [1, -INF])]:
        assert call(lower, upper, unit) == (-INF, 0)
    assert np.all(np.isnan(call([np.nan, 2], [1, 1], unit)))
    for cov in (
        [[1, 2], [2, 1]],
        [[1, 1], [1, 1]],
        [[1, 0], [0, -1]],
        [[1, 0], [0, 0]],
        [[1, 0.5], [0, 1]],
        unit * np.nan,
    ):
        assert np.all(np.isnan(call([0, 0], [1, 1], cov))) and np.all(np.isnan(call([0, 1], [1, 1], cov)))
    with pytest.raises(sb.InputError, match="use vmap"):
        log_prob(0, 1, np.ones((2, 3, 3)), key=key())
    with pytest.raises(sb.InputError, match="limits"):
        log_prob(np.zeros(3), 1, unit, key=key())


def rectangle(theta, **options):
    cov = jnp.array([[theta[3], theta[2]], [theta[2], 1.0]])
    return log_prob(jnp.array([theta[0], -INF]), jnp.array([1.5, theta[1]]), cov, key=key(), **options)[0]


def test_derivatives_against_the_bivariate_normal():
    def exact(theta):
        spread = jnp.sqrt(theta[3])
        ends = sb.mvn.bivariate_cdf(jnp.array([1.5, theta[0]]) / spread, theta[1], theta[2] / spread)
        return jnp.log(ends[0] - ends[1])

    theta = np.array([-0.4, 0.3, -0.7, 1.8])
    np.testing.assert_allclose(jax.grad(rectangle)(theta), jax.grad(exact)(theta), atol=3e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(rectangle))(theta), jax.hessian(exact)(theta), atol=1e-2)


def test_gradient_is_that_of_the_estimate_itself():
    lower, upper, cov, _ = markov(np.random.default_rng(3), 40, True)

    @jax.jit
    def value(theta):
        moved = theta[2] * cov + np.eye(40) / 10
        return log_prob(lower + theta[0], upper + theta[1], moved, key=key(), points=128, guided=False, reorder=False)[
            0
        ]

    theta = np.array([0.0, 0.1, 1.2])
    np.testing.assert_allclose(jax.grad(value)(theta), central_difference(value, theta), rtol=1e-6)


def test_float32():
    *problem, wanted = one_factor(np.random.default_rng(4), 30, True)
    value, error = log_prob(*(part.astype(np.float32) for part in problem), key=key())
    assert value.dtype == np.float32 and abs(value - wanted) < 4 * error + 1e-3


def test_a_batch_of_large_gradients_does_not_hang():
    def value(rho):
        return log_prob(-INF, 0.0, rho + (1 - rho) * jnp.eye(100), key=key(), points=256)[0]

    def exact(rho):
        factor = np.linspace(-9, 9, 1801)
        return special.logsumexp(100 * special.log_ndtr(factor * np.sqrt(rho[0] / (1 - rho[0]))) - factor**2 / 2)

    rhos = np.linspace(0.2, 0.6, 8)
    wanted = [central_difference(exact, [rho])[0] for rho in rhos]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(value)))(rhos), wanted, rtol=0.1)


def test_a_large_gradient_is_right_while_the_threads_are_busy():
    script = """
import os
os.sched_setaffinity(0, range(os.cpu_count())) if hasattr(os, "sched_setaffinity") else None
import jax, numpy as np
from spatbin_jax.runtime.devices import own_devices, computing, map_over
from spatbin_jax.mvn.sweep import sweep

def gradient(matrix, uniform):
    def value(upper):
        _, shift, mass = sweep(matrix, None, upper, uniform)
        return jax.nn.logsumexp((mass + shift * (0.1 + 0.2 * shift)).sum(axis=0))
    return jax.grad(value)(matrix[-1] + 1)

rng = np.random.default_rng(0)
matrix, uniform = np.tril(rng.normal(0, 0.01, (768, 768)), -1), rng.uniform(size=(768, 1024))
jax.config.update("jax_num_cpu_devices", 2)
with computing():
    both = jax.jit(lambda *inputs: map_over(own_devices(64), gradient, *inputs))(matrix, np.stack([uniform] * 2))
    assert np.abs(np.asarray(both) - np.asarray(jax.jit(gradient)(matrix, uniform))).max() < 1e-9
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
