import numpy as np
import pytest

from spatbin_jax.data.design.triangles import triangle


@pytest.mark.parametrize("width", [3, 30])
@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (0, 1e-170), (0, 1e170), (1e5, 1)])
def test_the_triangle_is_that_of_qr_whatever_the_conditioning(width, shift, unit):
    X = np.random.default_rng(0).normal(size=(9000, width))
    X[:, 0], X[:, 1] = 1, (X[:, 1] + shift) * unit
    found, expected = (R * np.sign(np.diag(R))[:, None] for R in (triangle(X), np.linalg.qr(X, mode="r")))
    np.testing.assert_allclose(found / np.diag(expected), expected / np.diag(expected), rtol=1e-9, atol=1e-9)
