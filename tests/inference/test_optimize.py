import jax.numpy as jnp
import numpy as np
import optax
import pytest

from spatbin_jax import InputError
from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.optimize import maximise
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.uncertainty import inverse_information

pytestmark = pytest.mark.usefixtures("x64")
FREE = np.full(2, -np.inf), np.full(2, np.inf)


def banana(theta, units):
    x, y = theta / units
    return -100 * (y - x**2) ** 2 - (1 - x) ** 2


def bowl(theta, precision):
    return -(theta - 1) @ precision @ (theta - 1) / 2


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e7, 1e-6)])
def test_convergence_does_not_depend_on_units(units):
    units = np.array(units)
    found = maximise(Objective(banana, units), np.array([-1.2, 1]) * units, FREE)
    assert found.failure is None
    np.testing.assert_allclose(found.theta / units, 1, atol=2e-4)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.sgd(0.5), optax.adam(0.1)])
def test_common_optax_optimisers(optimizer):
    found = maximise(Objective(bowl, np.array([[9.0, 2], [2, 1]])), np.zeros(2), FREE, optimizer=optimizer)
    assert found.failure is None
    np.testing.assert_allclose(found.theta, 1, atol=2e-4)


def test_maximum_on_a_limit():
    space = Space(1, (Parameter("share", 0.2, 0.0, 0.5),))
    found = maximise(Objective(bowl, np.array([[40.0, 10], [10, 100]])), space.start([0.0]), space.bounds)
    assert found.failure is None
    np.testing.assert_allclose(found.theta, [1.125, 0.5], atol=1e-5)


def test_a_flat_parameter_is_undetermined_and_spoils_no_other():
    space = Space(1, (Parameter("flat", 2.0, 0.0, 5.0),))
    found = maximise(Objective(bowl, np.diag([4.0, 0])), space.start([0.0]), space.bounds)
    covariance, undetermined = inverse_information(found, space)
    assert found.failure is None
    assert undetermined.tolist() == [False, True]
    np.testing.assert_allclose(covariance, np.diag([0.25, 25]))


def test_failures_are_named():
    assert "max_steps" in maximise(Objective(banana, np.ones(2)), np.array([-1.2, 1]), FREE, max_steps=2).failure
    assert "no single peak" in maximise(Objective(bowl, np.diag([1.0, -1])), np.ones(2), FREE).failure
    with pytest.raises(InputError, match="starting values"):
        maximise(Objective(lambda theta, _: jnp.log(theta).sum(), None), -np.ones(2), FREE)
