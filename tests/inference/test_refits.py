import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from spatbin_jax.inference.refits import refits


def normal(theta, data):
    """A mean, and a log standard deviation."""
    return -jnp.sum(data["weight"] * (theta[1] + (data["x"] - theta[0]) ** 2 / jnp.exp(2 * theta[1]) / 2))


@pytest.mark.parametrize("start", [0.0, 0.1])
def test_refits_reach_each_maximum_from_inside_the_limits_or_on_one(x64, start):
    rng, weight, theta = np.random.default_rng(0), np.ones(50), np.array([0.0, start])
    sets = [{"x": rng.normal(rng.normal(0, 0.3), rng.uniform(0.7, 1.3), 50), "weight": weight} for _ in range(11)]
    bounds = np.array([-np.inf, -2.0]), np.array([np.inf, 0.1])
    found = list(refits(normal, sets[0], sets, theta, bounds, np.diag([50.0, 100.0])))
    assert len(found) == 11 and all(one.converged for one in found)
    for one, data in zip(found, sets, strict=True):
        best = np.array([data["x"].mean(), min(np.log(data["x"].std()), 0.1)])
        assert 0 <= normal(best, data) - normal(one.theta, data) < 0.15
        np.testing.assert_allclose(one.score, optimize.approx_fprime(theta, normal, 1e-7, data), atol=1e-4)
