"""Imperfect observation against quadrature, differences, NUTS and plain matrix algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.latent.fitting import layouts
from spatbin_jax.numerics.posterior import kriged, signed_moments
from tests.support import XY, central_difference, design

PARAMS = {"beta": np.array([1.5, 0.4]), "detection": np.array([-0.5, 0.7]), "variance": 1.2, "range": 2.0}
HELD = {"variance": 1.5, "range": 2.0}


def arrays(table):
    return table.seen, design(table), np.column_stack([np.ones(len(table)), table.w]), table[list(XY)].to_numpy()


@pytest.mark.parametrize("size", [5, 70, 200])
def test_signed_moments_against_an_inverse(x64, size):
    rng = np.random.default_rng(size)
    points = rng.uniform(0, 10, (size, 2))
    K, precision, shift = np.exp(-cdist(points, points)), rng.uniform(-0.15, 0.3, size), rng.normal(size=size)
    precision[0] = 0
    wanted = np.linalg.inv(np.linalg.inv(K) + np.diag(precision))
    found = jax.jit(signed_moments)(K, precision, shift)
    np.testing.assert_allclose([found.mean, found.variance], [wanted @ shift, np.diag(wanted)], rtol=1e-8)
    assert found.half_log_det == pytest.approx(np.linalg.slogdet(np.eye(size) + precision[:, None] * K)[1] / 2)
    explained, values = jax.jit(kriged, static_argnums=4)(K, precision, K, shift[:, None], True)
    np.testing.assert_allclose([1 - explained, values[:, 0]], [np.diag(wanted), wanted @ shift], rtol=1e-7)
    assert np.isnan(jax.jit(signed_moments)(K, np.r_[-5, precision[1:]], shift).half_log_det)


def test_the_likelihood_of_three_sites_against_quadrature(x64):
    site, y, w = np.array([0, 0, 1, 1, 1, 2]), np.array([0, 0, 1, 0, 1, 0]), np.linspace(-1, 1, 6)
    places, X = np.array([[0, 0], [1, 0], [0, 2.0]]), np.array([[1, 1], [1, -1], [1, 0.0]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    root = np.linalg.cholesky(1.2 * np.exp(-cdist(places, places) / 2))
    psi = special.expit(X @ PARAMS["beta"] + np.array(list(itertools.product(nodes, repeat=3))) @ root.T)
    weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), axis=1)
    histories = np.exp(np.bincount(site, stats.bernoulli.logpmf(y, special.expit(-0.5 + 0.7 * w))))
    wanted = np.log(weights @ np.prod(histories * psi + [1, 0, 1] * (1 - psi), axis=1))
    data = sb.likelihoods.occupancy_data(y, X[site], np.column_stack([np.ones(6), w]), places[site])
    assert sb.likelihoods.occupancy(PARAMS, data) == pytest.approx(wanted, abs=2e-3)

    positives, trials = np.array([2, 0, 1]), np.array([3, 2, 4])
    wanted = np.log(weights @ np.prod(stats.binom.pmf(positives, trials, 0.8 * psi + 0.05 * (1 - psi)), axis=1))
    data = sb.likelihoods.latent_data(positives, X, places, trials=trials, sensitivity=0.8, specificity=0.95)
    params = {name: PARAMS[name] for name in ("beta", "variance", "range")}
    assert sb.likelihoods.logit_ep(params, data) == pytest.approx(wanted, abs=2e-2)
    with pytest.raises(sb.InputError, match="for exact responses"):
        sb.likelihoods.logit_laplace(params, data)


def test_the_gradient_is_right_where_many_precisions_are_negative(x64, visits_to):
    """A common species that is hard to see."""
    table = visits_to(60, detection=-0.8, level=2.0)
    data = sb.likelihoods.occupancy_data(*arrays(table), block_size=20, block_neighbors=20)
    theta, unravel = ravel_pytree(PARAMS)
    both = jax.jit(jax.value_and_grad(lambda theta: sb.likelihoods.occupancy(unravel(theta), data)))
    np.testing.assert_allclose(both(theta)[1], central_difference(lambda at: both(at)[0], theta, 1e-4), atol=1e-4)


@pytest.mark.slow
def test_a_small_survey_agrees_with_nuts_on_the_exact_likelihood(x64, visits_to):
    from numpyro import distributions
    from numpyro.infer import MCMC, NUTS

    table, normal = visits_to(60, level=0.8), distributions.Normal(0.0, 1.5)
    priors = {"beta": normal, "detection": normal}
    fit = sb.fit("seen ~ a", table, coords=XY, model=sb.Occupancy("~ w"), fixed=HELD, priors=priors)
    assert fit.estimate.choices.factors.precision.min() < 0
    sites, (y, _, Z, _) = table.drop_duplicates("site"), arrays(table)
    site, y, X = table.site.factorize()[0], y.to_numpy(), design(sites)
    root = np.linalg.cholesky(1.5 * np.exp(-cdist(sites[list(XY)], sites[list(XY)]) / 2))

    def parts(x):
        psi, p = jax.nn.sigmoid(X @ x[:2] + root @ x[4:]), jax.nn.sigmoid(Z @ x[2:4])
        present = psi * jnp.exp(jax.ops.segment_sum(jnp.log(jnp.where(y, p, 1 - p)), site, 60))
        return psi, present, present + (np.bincount(site, y) == 0) * (1 - psi)

    def potential(x):
        return x[:4] @ x[:4] / 4.5 + x[4:] @ x[4:] / 2 - jnp.log(parts(x)[2]).sum()

    chain = MCMC(NUTS(potential_fn=potential), num_warmup=300, num_samples=4000, progress_bar=False)
    chain.run(jax.random.key(0), init_params=jnp.zeros(64))
    draws = np.asarray(chain.get_samples())
    psi, present, whole = map(np.asarray, jax.vmap(parts)(draws))

    ends = np.vstack([fit.conf_int(), fit.detection[["lower", "upper"]]]).T
    assert np.abs((ends - np.quantile(draws[:, :4], [0.025, 0.975], axis=0)) / draws[:, :4].std(axis=0)).max() < 0.5
    assert np.abs((fit.predict(sites).probability - psi.mean(axis=0)) / psi.std(axis=0)).max() < 0.25
    np.testing.assert_allclose(fit.sample(sites, 4000).std(axis=0), psi.std(axis=0), rtol=0.2)
    np.testing.assert_allclose(fit.occupied().occupied, (present / whole).mean(axis=0), atol=0.04)
    counts = (np.random.default_rng(0).random(psi.shape) < present / whole).sum(axis=1)
    found = fit.number_occupied().loc["all", ["lower", "upper"]]
    np.testing.assert_allclose(found, np.quantile(counts, [0.025, 0.975]), atol=2)


@pytest.mark.parametrize("tested", [False, True])
@pytest.mark.slow
def test_the_lean_curvature_in_blocks_matches_differences(visits_to, monkeypatch, tested):
    table, blocks = visits_to(500), {"block_size": 32, "block_neighbors": 32}
    model = sb.Occupancy("~ w", **blocks)
    if tested:
        table, model = table.drop_duplicates("site"), sb.SpatialLogit(sensitivity=0.7, specificity=0.95, **blocks)
    plain = sb.fit("seen ~ a", table, coords=XY, model=model)
    monkeypatch.setattr(layouts, "_LEAN_UNITS", 0)
    lean = sb.fit("seen ~ a", table, coords=XY, model=model)
    assert lean.converged and np.abs((lean.params - plain.params) / plain.bse).max() < 0.1
    errors = [np.sqrt(np.diag(one.estimate.uncertainty.covariance)) for one in (lean, plain)]
    np.testing.assert_allclose(*errors, rtol=0.1)


def test_perfect_detection_gives_the_logits_fit(visits_to):
    table = visits_to(100).assign(sure=40.0)
    options = {"coords": XY, "method": "ep"}
    fit = sb.fit("z ~ a", table, model=sb.Occupancy("~ 0 + offset(sure)"), **options)
    logit = sb.fit("z ~ a", table.drop_duplicates("site"), model=sb.SpatialLogit(), **options)
    assert fit.loglik == pytest.approx(logit.loglik, abs=1e-6)
    np.testing.assert_allclose([fit.params, fit.bse], [logit.params, logit.bse], rtol=2e-3)
    np.testing.assert_allclose(fit.predict(table), logit.predict(table), atol=1e-3)


@pytest.mark.parametrize(("kind", "link"), [(sb.SpatialLogit, special.expit), (sb.SpatialProbit, special.ndtr)])
def test_with_no_field_a_test_gives_rogan_and_gladens_prevalence(kind, link):
    table = {"positive": [30, 12, 18], "tested": [100, 100, 100]}
    model = kind(field=False, sensitivity=0.8, specificity=0.95)
    fit = sb.fit("positive ~ 1", table, trials="tested", model=model, priors=False)
    assert link(fit.params["Intercept"]) == pytest.approx((0.2 + 0.95 - 1) / (0.8 + 0.95 - 1), abs=1e-5)
    assert fit.loglik == pytest.approx(stats.binom.logpmf(table["positive"], 100, 0.2).sum(), abs=1e-3)
    assert fit.simulate(2000).mean() == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize("sensitivity, specificity", [(0.8, 0.95), (1.0, 1.0)])
def test_the_approximation_for_twenty_tests_a_herd_against_quadrature(sensitivity, specificity):
    """Each test has its own normal factor, which shrinks the estimates by as much as the manual states."""
    rng, herds = np.random.default_rng(0), 500
    a, (nodes, weights) = rng.normal(size=herds), np.polynomial.hermite_e.hermegauss(60)

    def positive(predictor):
        return 1 - specificity + (sensitivity + specificity - 1) * special.expit(predictor)

    k = rng.binomial(20, positive(-0.3 + 0.5 * a + rng.normal(size=herds)))

    def misfit(values):
        chance = positive((values[0] + values[1] * a)[:, None] + np.exp(values[2] / 2) * nodes)
        return -np.log(stats.binom.pmf(k[:, None], 20, chance) @ weights).sum()

    exact = optimize.minimize(misfit, [-0.3, 0.5, 0.0]).x
    model = sb.SpatialLogit(field=False, sensitivity=sensitivity, specificity=specificity)
    table = {"k": k, "a": a, "n": np.full(herds, 20), "herd": np.arange(herds)}
    fit = sb.fit("k ~ a + (1 | herd)", table, trials="n", model=model, priors=False)
    assert fit.params["a"] == pytest.approx(exact[1], rel=0.015)
    assert fit.spatial.estimate["variance[herd]"] == pytest.approx(np.exp(exact[2]), rel=0.05)
