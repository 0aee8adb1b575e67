import numpy as np
import optax

from spatbin_jax.inference.steps import Lbfgs


def test_directions_are_those_of_optax(x64):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(9, 6))
    reference = optax.scale_by_lbfgs(memory_size=4, scale_init_precond=False)
    memory, state = Lbfgs(4), reference.init(np.zeros(6))
    # More points than the memory holds, and one twice, which gives no curvature.
    for x in rng.normal(size=(9, 6))[[0, 1, 2, 3, 3, 4, 5, 6, 7, 8]]:
        gradient = root.T @ root @ x + x**3
        downhill, state = reference.update(gradient, state, x)
        np.testing.assert_allclose(memory.direction(x, -gradient), -downhill, rtol=1e-10)
