import numpy as np

from spatbin_jax.numerics.roots import symmetric_root


def test_the_root_of_a_singular_covariance_does_not_turn_on_rounding():
    rng = np.random.default_rng(0)
    projection = np.eye(6) - 1 / 6  # its own root, with an eigenvalue that comes five times
    for _ in range(5):
        noise = 1e-15 * rng.normal(size=(6, 6))
        np.testing.assert_allclose(symmetric_root(4 * projection + noise + noise.T), 2 * projection, atol=1e-6)
