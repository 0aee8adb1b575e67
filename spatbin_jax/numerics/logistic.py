"""The logistic function and its logarithm."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def log_sigmoid(x: Array) -> Array:
    """With derivatives of every order that keep their relative accuracy in both tails."""
    return -jnp.logaddexp(0, -x)


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    return 1 / (1 + jnp.exp(-x))


log_sigmoid.defjvps(lambda tangent, _, x: tangent * sigmoid(-x))
sigmoid.defjvps(lambda tangent, value, x: tangent * (value * sigmoid(-x)))
