import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.latent.observations.links import LOGIT
from tests.support import XY, central_difference, field, lattice


@pytest.mark.parametrize("mean, variance", [(-10, 0.01), (-5, 2), (0, 0.1), (1, 30), (6, 1)])
def test_the_link_matches_quadrature(x64, mean, variance):
    def exact(at):
        return np.log(
            integrate.quad(lambda z: special.expit(at + variance**0.5 * z) * stats.norm.pdf(z), -10, 10, epsabs=0)[0]
        )

    low, middle, high = (exact(mean + step) for step in (-1e-2, 0, 1e-2))
    wanted = middle, (high - low) / 2e-2, (2 * middle - low - high) / 1e-4
    np.testing.assert_allclose(
        np.ravel(LOGIT.smoothed(np.array([1.0 * mean]), np.array([1.0 * variance]))), wanted, atol=1e-5
    )


@pytest.mark.parametrize("mean", [-300.0, -40.0, -15.0])
def test_the_link_keeps_its_relative_accuracy_in_both_tails(x64, mean):
    """Far out, the chance of the rare outcome is the mean of a lognormal."""
    rare, common = np.array(LOGIT.smoothed(np.array([mean, -mean]), np.array([2.0, 2.0]))).T
    np.testing.assert_allclose(rare, [mean + 1, 1, 0], atol=1e-5)
    np.testing.assert_allclose(common, np.exp(mean + 1) * np.array([-1, 1, 1]), rtol=1e-4)


def test_the_likelihood_is_nearer_to_the_integral_than_laplaces(x64):
    rng = np.random.default_rng(0)
    coords, y, X = rng.uniform(size=(4, 2)), np.array([1, 0, 0, 0]), np.ones((4, 1))
    data = sb.likelihoods.latent_data(y, X, coords)

    def named(theta):
        return {"beta": theta[:1], "variance": theta[1], "range": theta[2]}

    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    grid = np.indices(4 * [24]).reshape(4, -1)
    fields = np.linalg.cholesky(2 * np.exp(-cdist(coords, coords) / 0.5)) @ nodes[grid]
    exact = np.log(
        special.expit((2 * y - 1)[:, None] * (fields - 2)).prod(axis=0) @ (weights / weights.sum())[grid].prod(axis=0)
    )
    loglik, theta = jax.jit(lambda theta: sb.likelihoods.logit_ep(named(theta), data)), np.array([-2, 2, 0.5])
    assert abs(loglik(theta) - exact) < abs(sb.likelihoods.logit_laplace(named(theta), data) - exact) / 10
    np.testing.assert_allclose(jax.jit(jax.grad(loglik))(theta), central_difference(loglik, theta, 1e-4), atol=1e-5)


def test_one_block_is_the_dense_method():
    table = field()
    dense = sb.fit("z ~ a", table, coords=XY, model=sb.SpatialLogit(), method="ep")
    # Blocks stop a hundredth of a standard error short, which for the variance would show in the predictions.
    model, fixed = sb.SpatialLogit(block_size=196, block_method="ep"), dense.spatial.estimate.to_dict()
    block = sb.fit("z ~ a", table, coords=XY, model=model, fixed=fixed, priors=False)
    assert block.method == "blocks" and block.loglik == pytest.approx(dense.loglik, abs=1e-4)
    np.testing.assert_allclose(block.predict(table).probability, dense.predict(table).probability, atol=2e-3)


def test_blocks_of_rare_events_recover_the_field():
    table, truth = lattice(64, 64), {"variance": 1.5, "range": 4}
    table["z"] = sb.simulate("~ 1", table, coords=XY, model=sb.SpatialLogit(), params=[-4.2], spatial=truth)[0]
    fit = sb.fit("z ~ 1", table, coords=XY, model=sb.SpatialLogit())
    assert (fit.method, fit.details["approximation"], fit.converged) == ("blocks", "ep", True)
    assert abs(fit.params.Intercept + 4.2) < 3 * fit.bse.Intercept
    assert (
        abs(np.log(fit.spatial.estimate.variance / 1.5))
        < 3 * fit.spatial.std_error.variance / fit.spatial.estimate.variance
    )


def test_block_method_is_for_blocks():
    with pytest.raises(sb.InputError, match="block_method is for"):
        sb.fit("z ~ a", field(), coords=XY, model=sb.TwoScale(2, block_method="ep"), method="em")
    with pytest.raises(sb.InputError, match="block_method must be"):
        sb.TwoScale(block_method="em")


def test_a_variance_with_no_limit_is_never_passed_off():
    table = lattice(12, 12)
    table["z"] = (np.sin(table.x / 2) + np.cos(table.y / 2) > 0).astype(int)
    with pytest.warns(sb.ConvergenceWarning, match="no limit to the variance"):
        assert not sb.fit("z ~ 1", table, coords=XY, model=sb.SpatialLogit(), method="ep").converged
    fit = sb.fit("z ~ 1", table, coords=XY, model=sb.SpatialLogit())
    assert (fit.method, fit.converged) == ("ep", True) and "The prior holds variance" in fit.check()["priors"].finding
