import jax.numpy as jnp
import numpy as np
import optax
import pytest

from spatbin_jax import InputError
from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.optimize import maximise

pytestmark = pytest.mark.usefixtures("x64")


def bowl(theta, precision):
    return -(theta - 1) @ precision @ (theta - 1) / 2


def climb(optimizer):
    free = np.full(2, -np.inf), np.full(2, np.inf)
    return maximise(Objective(bowl, np.array([[9.0, 2], [2, 1]])), np.zeros(2), free, optimizer=optimizer)


@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.lookahead(optax.sgd(0.5), 3, 0.5),
        lambda: optax.contrib.sam(optax.sgd(0.3), optax.sgd(0.01)),
        lambda: optax.contrib.sam(optax.sgd(0.3), optax.sgd(0.01), opaque_mode=True),
        lambda: optax.contrib.sophia(0.05, b1=0.5, weight_decay=0, gamma=1),
    ],
    ids=["lookahead", "sam", "opaque sam", "sophia"],
)
def test_optimisers_that_take_other_arguments(make):
    np.testing.assert_allclose(climb(make()).theta, 1, atol=2e-4)


def test_an_optimiser_that_needs_what_a_fit_lacks_is_named_as_the_cause():
    def update(updates, state, params, *, batch, **_):
        return -jnp.mean(batch) * updates, state

    with pytest.raises(InputError, match=r"optimizer cannot take a step .*'batch'.*optax\.lbfgs"):
        climb(optax.GradientTransformationExtraArgs(lambda _: (), update))
