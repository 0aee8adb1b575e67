import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

from spatbin_jax.mvn import bivariate_cdf, bivariate_log_cdf
from spatbin_jax.numerics import elementary, normal
from spatbin_jax.numerics.matern import matern
from spatbin_jax.numerics.posterior import posterior
from tests.support import central_difference, tensorflow_probability

pytestmark = pytest.mark.usefixtures("x64")


def test_logarithm():
    x = np.r_[np.exp(np.random.default_rng(0).uniform(-700, 700, 5000)), 1 + np.linspace(-0.4, 0.5, 999)]
    np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=5e-16)
    np.testing.assert_array_equal(elementary.log(jnp.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


def test_normal_tails_and_their_inverse():
    x = np.r_[-np.logspace(-3, 5, 300), np.linspace(0, 37, 300)]
    np.testing.assert_allclose(jax.jit(normal.log_cdf)(x), special.log_ndtr(x), rtol=1e-12)
    np.testing.assert_allclose(jax.jit(normal.quantile)(special.log_ndtr(x)), x, rtol=1e-10, atol=2e-12)
    np.testing.assert_allclose(jax.jit(normal.hazard)(x), np.sqrt(2 / np.pi) / special.erfcx(-x / 2**0.5), rtol=1e-12)


def exact_log_cdf2(h, k, rho):
    """Condition on the first variable: a different integral from the one that the package takes."""
    h, k = sorted(map(mpmath.mpf, (h, k)))
    spread = mpmath.sqrt(1 - mpmath.mpf(rho) ** 2)

    def integrand(x):
        return mpmath.npdf(x) * mpmath.ncdf((k - rho * x) / spread)

    cuts = {h - mpmath.mpf(4) ** power for power in range(-18, 4)}
    cuts |= {k / rho + side * spread for side in (-9, -3, 0, 3, 9)} | {mpmath.mpf(0), rho * k}
    cuts = [*sorted(cut for cut in cuts if h - 70 < cut < h), h]
    peak = max(map(integrand, cuts))
    return float(
        mpmath.log(peak * mpmath.quad(lambda x: integrand(x) / peak, cuts, method="gauss-legendre", maxdegree=4))
    )


@pytest.mark.parametrize("rho", [-0.999999, -0.99, -0.92, -0.5, 0.05, 0.7, 0.925, 0.97, 1 - 1e-10])
def test_bivariate_against_mpmath(rho):
    limits = [(0, 0), (0.3, 0.3001), (1.2, -1.2001), (-1, 2.5), (-2, -3), (5, 4), (-7.9, -7.5), (-7.5, 7.9)]
    limits += [(-30, -25), (-12, 3), (-38, 38.01), (-6, 0.5)]
    with mpmath.workdps(30):
        wanted = np.array([exact_log_cdf2(h, k, rho) for h, k in limits])
    h, k = np.array(limits).T
    np.testing.assert_allclose(bivariate_cdf(h, k, rho), np.exp(wanted), rtol=0, atol=1e-12)
    np.testing.assert_allclose(bivariate_log_cdf(h, k, rho), wanted, rtol=1e-6)


def test_bivariate_against_owens_t():
    rng = np.random.default_rng(0)
    (h, k), rho = rng.normal(0, 2.5, (2, 20_000)), np.tanh(rng.normal(0, 2, 20_000))
    k[::2] = np.sign(rho[::2]) * h[::2] + rng.normal(size=10_000) * 10 ** rng.uniform(-4, 0, 10_000)
    spread = np.sqrt((1 - rho) * (1 + rho))
    slopes = (k - rho * h) / (h * spread), (h - rho * k) / (k * spread)
    # TensorFlow Probability's Owen's T is itself off by up to 1e-6 at steeper slopes.
    gentle = np.all(np.abs(slopes) < 1, axis=0) & (np.maximum(np.abs(h), np.abs(k)) < 1.5)
    for owens_t, where in ((special.owens_t, ...), (tensorflow_probability().math.owens_t, gentle)):
        wanted = (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - owens_t(h, slopes[0]) - owens_t(k, slopes[1])
        np.testing.assert_allclose(np.asarray(bivariate_cdf(h, k, rho))[where], wanted[where], rtol=0, atol=1e-12)


def test_bivariate_edges():
    inf, below = np.inf, special.ndtr
    cases = [(inf, 0.5, 0.3, below(0.5)), (-inf, 1, 0.3, 0), (inf, inf, 0, 1), (1, 0.5, 1, below(0.5))]
    cases += [
        (1, 0.5, -1, below(1) - below(-0.5)),
        (-1, 0.5, -1, 0),
        (np.nan, 0, 0, np.nan),
        (0, 0, 1.1, np.nan),
    ]
    h, k, rho, wanted = np.array(cases).T
    np.testing.assert_allclose(bivariate_cdf(h, k, rho), wanted, atol=1e-14)
    slopes = jax.grad(lambda *at: bivariate_cdf(*at).sum(), argnums=(0, 1, 2))(h[:6], k[:6], rho[:6])
    np.testing.assert_allclose(slopes[1], np.exp(-1 / 8) / np.sqrt(2 * np.pi) * np.array([1, 0, 0, 1, 1, 0]))
    assert np.all(np.isfinite(slopes))


def test_bivariate_derivatives():
    def value(at):
        return bivariate_log_cdf(*at)

    gradient, hessian = jax.jit(jax.grad(value)), jax.jit(jax.hessian(value))
    for at in np.array([(0.3, -0.4, 0), (1, 1.1, 0.98), (-9, -12, -0.6), (-1, 0.8, -0.97)]):
        np.testing.assert_allclose(gradient(at), central_difference(value, at, 1e-6), rtol=1e-6)
        np.testing.assert_allclose(hessian(at), central_difference(gradient, at, 1e-6), rtol=1e-5, atol=1e-7)


def exact_matern(x, order):
    x, order = mpmath.mpf(x), mpmath.mpf(order)
    return x**order * mpmath.besselk(order, x) / (2 ** (order - 1) * mpmath.gamma(order))


@pytest.mark.parametrize("order", [0.05, 0.3, 0.5, 1.0, 1.5, 2.5, 3.0, 3.5, 7.7, 40.0])
def test_matern_and_its_derivatives_against_mpmath(order):
    x = np.array([1e-14, 0.9e-8, 3e-6, 0.013, 0.4, 1, 2.7, 9, 33, 200])
    wanted = [float(exact_matern(one, order)) for one in x]
    np.testing.assert_allclose(matern(x, 1.0, order), wanted, rtol=1e-7)
    by_range, by_order = jax.jit(jax.jacfwd(matern, argnums=(1, 2)))(x, 1.0, order)
    wanted = [float(mpmath.diff(lambda at, one=one: exact_matern(one, at), order)) for one in x]
    np.testing.assert_allclose(by_order, wanted, rtol=1e-7, atol=1e-11)
    wanted = [float(mpmath.diff(lambda at, one=one: exact_matern(one / at, order), 1)) for one in x]
    np.testing.assert_allclose(by_range, wanted, rtol=1e-7, atol=1e-10)


def test_matern_at_zero_far_away_and_in_the_paper():
    for order, distance in itertools.product([0.2, 1.0, 2.5], [0.0, 1e9]):
        assert matern(distance, 2.0, order) == (distance == 0)
        assert jax.grad(matern, argnums=(1, 2))(distance, 2.0, order) == (0, 0)
    assert float(matern(0.906, 0.1412, 3)) == pytest.approx(0.05, abs=2e-4)
    x = np.linspace(0.1, 9, 20)
    second = tensorflow_probability().math.bessel_kve(np.float64(1.3), x) * np.exp(-x) * x**1.3
    np.testing.assert_allclose(matern(x, 1.0, 1.3), second / (2**0.3 * special.gamma(1.3)), rtol=1e-7)


@pytest.mark.parametrize("n", [5, 600])
def test_posterior_against_plain_inverses(n):
    rng = np.random.default_rng(n)
    covariance = np.cov(rng.normal(size=(n, 3 * n)))
    precision, shift = np.r_[0, 1e-18, rng.exponential(size=n - 2)], rng.normal(size=n)
    found, wanted = (
        jax.jit(posterior)(covariance, precision, shift),
        np.linalg.inv(np.linalg.inv(covariance) + np.diag(precision)),
    )
    np.testing.assert_allclose(found.variance, np.diag(wanted), rtol=1e-10)
    np.testing.assert_allclose(found.mean, wanted @ shift, atol=1e-10)
