"""Each prior against the statement that it makes, and the numerical pieces that the posterior is built from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions
from scipy import integrate, special, stats

import spatbin_jax as sb
from spatbin_jax.inference import priors
from spatbin_jax.inference.importance import explore, thinned
from spatbin_jax.inference.log_prior import log_prior, prior_derivatives
from spatbin_jax.inference.mixture import Normals
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.prior_scores import PriorScores

pytestmark = pytest.mark.usefixtures("x64")


def chance_below(prior, value):
    def mass(end):
        return integrate.quad(lambda at: np.exp(prior.log_density(at)), -30, end, points=[0] * int(end > 0))[0]

    return mass(float(prior.unbounded(value))) / mass(30)


@pytest.mark.parametrize(
    ("prior", "value", "wanted"),
    [
        (sb.priors.pc_sd(2, 0.01), 2**2, 0.99),
        (sb.priors.pc_sd(2, 0.01), 1, 0.9),  # the standard deviation is exponential
        (priors.NuggetPrior(2, 0.05), 1 / (1 + 2**2), 0.05),
        (sb.priors.pc_range(7, 0.1), 7, 0.1),
        (sb.priors.pc_range(7, 0.1), 14, 0.1**0.5),  # and so is one over the range
        (priors.RangePrior(6, 0.1, practical=3), 2, 0.1),
        (priors.PersistencePrior(gap=4), 0.9**0.25, 0.9),
        (priors.CorrelationPrior(), 0.9, 0.95),
        (priors.CorrelationPrior(), -0.9, 0.05),
        (priors.RatioPrior(), 5, 0.95),
        (priors.LogNormalPrior(0.25, 4), 4, 0.975),
    ],
)
def test_a_prior_has_the_tail_that_it_states(prior, value, wanted):
    assert chance_below(prior, value) == pytest.approx(wanted, abs=5e-4)
    assert prior.natural(prior.unbounded(value)) == pytest.approx(value)


def test_the_derivatives_are_those_of_autodiff():
    spatial = (
        Parameter("variance", 1, 1e-4, 1e3, log=True, prior=priors.SdPrior(3, 0.05)),
        Parameter("range", 1, 1e-2, 1e3, log=True, prior=priors.RangePrior(0.3, 0.05)),
        Parameter("nugget", 0.5, 1e-6, 0.999, prior=priors.NuggetPrior(2, 0.05)),
        Parameter("rho", 0.5, 1e-3, 0.999, prior=priors.PersistencePrior(2)),
        Parameter("correlation", 0, -0.999, 0.999, prior=priors.CorrelationPrior()),
        Parameter("share", 0.5, 0.01, 0.99, prior=priors.NumPyroPrior(distributions.Beta(2.0, 5.0))),
    )
    space = Space(2, spatial, priors.CoefficientPrior(np.array([1.0, -1]), np.array([[2.0, 1], [1, 3]]), ""))
    for theta in np.random.default_rng(0).uniform(0.05, 0.95, (3, 8)):
        gradient, information = prior_derivatives(space, theta)
        np.testing.assert_allclose(gradient, jax.grad(lambda at: log_prior(space, at, jnp))(theta), rtol=1e-4)
        wanted = -jax.hessian(lambda at: log_prior(space, at, jnp))(theta)
        np.testing.assert_allclose(information, wanted, rtol=1e-3, atol=1e-6)


def test_normal_scores_hold_far_out_in_a_tail():
    scale = PriorScores(Parameter("variance", 1, 1e-14, 1e5, log=True, prior=priors.SdPrior(3, 0.05)))
    deviations = np.array([0.01, 1, 3, 50])
    wanted = stats.norm.isf(0.05 ** (deviations / 3))
    np.testing.assert_allclose(scale.score(2 * np.log(deviations)), wanted, atol=2e-3)
    np.testing.assert_allclose(scale.working(wanted), 2 * np.log(deviations), atol=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_mixtures_quantiles_invert_its_distribution(seed):
    rng = np.random.default_rng(seed)
    weights, means, spreads = rng.dirichlet(np.ones(6)), rng.normal(0, 5, (6, 40)), rng.lognormal(0, 2, (6, 40))
    for chance in (1e-4, 0.025, 0.5, 0.975):
        found = Normals(weights, means, spreads).quantile(chance)
        np.testing.assert_allclose(weights @ stats.norm.cdf(found, means, spreads), chance, rtol=1e-6)


@pytest.mark.parametrize("dimensions", [1, 2, 4, 7])
def test_importance_sampling_finds_a_normal_posterior_from_a_poor_guess(dimensions):
    rng = np.random.default_rng(dimensions)
    design, seen = rng.normal(size=(dimensions, dimensions)), rng.normal(size=dimensions)
    covariance = np.linalg.inv(np.eye(dimensions) + design.T @ design)
    mean, spread = covariance @ design.T @ seen, np.sqrt(np.diag(covariance))
    guess = mean + np.linalg.cholesky(covariance) @ np.full(dimensions, dimensions**-0.5)
    points, weights = explore(lambda at: -np.sum((at @ design.T - seen) ** 2, axis=1) / 2, guess, 0.6 * covariance)
    np.testing.assert_allclose((weights @ points - mean) / spread, 0, atol=0.2)
    np.testing.assert_allclose(np.sqrt(weights @ (points - mean) ** 2), spread, rtol=0.15)


def test_thinning_keeps_the_features_and_only_as_many_points_as_they_need():
    points = special.ndtri((np.arange(60) + 0.5) / 60)
    features = np.column_stack([points, points**2, np.sin(points), np.cos(2 * points)])
    errors = features - features.mean(axis=0)
    kept, weights = thinned(errors, tolerance=0.01, most=16)
    assert 3 <= len(kept) <= 6 and weights.min() > 0 and weights.sum() == pytest.approx(1)
    assert np.abs(weights @ errors[kept]).max() <= 0.01
    assert len(thinned(errors / 200, tolerance=0.01, most=16)[0]) == 1
