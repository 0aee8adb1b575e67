import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from spatbin_jax.numerics.interpolation import interpolation_weights
from spatbin_jax.numerics.posterior import posterior


@pytest.mark.parametrize("size", [30, 65, 300, 800])
def test_the_posterior_at_every_kind_of_size_against_an_inverse(x64, size):
    rng = np.random.default_rng(size)
    points, sums = rng.uniform(0, 10, (size, 2)), rng.normal(size=(size, 3))
    K, precision, shift = np.exp(-cdist(points, points)), rng.uniform(1e-4, 3, size), rng.normal(size=size)
    wanted = np.linalg.inv(np.linalg.inv(K) + np.diag(precision))
    found = jax.jit(posterior)(K, precision, shift)
    np.testing.assert_allclose([found.mean, found.variance], [wanted @ shift, np.diag(wanted)], rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(K @ found.solved(sums), wanted @ sums, atol=1e-9)
    assert found.half_log_det == pytest.approx(np.linalg.slogdet(np.eye(size) + precision[:, None] * K)[1] / 2)


def test_interpolation_keeps_known_values_and_beats_the_nearest_point():
    rng = np.random.default_rng(0)
    known, new = rng.normal(size=(32, 3)), rng.normal(size=(50, 3))
    at_known, at_new = (np.sin(points @ [0.5, -0.3, 0.2]) for points in (known, new))
    np.testing.assert_allclose(interpolation_weights(known, known) @ at_known, at_known, atol=1e-3)
    weights = interpolation_weights(known, new)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    nearest = at_known[cdist(new, known).argmin(axis=1)]
    assert np.std(weights @ at_known - at_new) < np.std(nearest - at_new) / 3
