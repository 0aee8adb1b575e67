"""A log-likelihood bound to its data, compiled once and called from the host."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _total(loglik: Callable[..., Any], theta: Array, data: Any, warm: Any) -> tuple[Array, Any]:
    value, warm = (loglik(theta, data), None) if warm is None else loglik(theta, data, warm)
    return jnp.sum(value), warm


@partial(jax.jit, static_argnums=0)
def _value_and_gradient(loglik: Callable[..., Any], theta: Array, data: Any, warm: Any) -> Any:
    return jax.value_and_grad(partial(_total, loglik), has_aux=True)(theta, data, warm)


def jacobian_rows(function: Callable[[Array], Array], theta: Array) -> Array:
    """The derivative along each coordinate in turn, which needs the memory of one derivative only."""
    return lax.map(
        lambda along: jax.jvp(function, (theta,), (along,))[1], jnp.eye(len(theta), dtype=theta.dtype)
    )


@partial(jax.jit, static_argnums=0)
def _hessian(loglik: Callable[..., Any], theta: Array, data: Any) -> Array:
    return jacobian_rows(jax.grad(lambda at: jnp.sum(loglik(at, data))), theta)


class Objective:
    """`loglik(theta, data)`, or with a warm start `loglik(theta, data, warm) -> (value, warm)`.

    The warm start is whatever an inner solver should begin from; each call hands its own to the next.
    """

    def __init__(self, loglik: Callable[..., Any], data: Any, warm: Any = None) -> None:
        self.loglik, self.data, self.warm = loglik, data, warm

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        (value, warm), gradient = _value_and_gradient(self.loglik, theta, self.data, self.warm)
        value, gradient = float(value), np.asarray(gradient)
        if np.isfinite(value):
            self.warm = warm
        return value, gradient

    def traceable(self) -> tuple[Callable[..., Any], Any]:
        """(f, arguments) such that f(theta, *arguments)[0] is the value, under any JAX transformation."""
        return partial(_total, self.loglik), (self.data, self.warm)

    def information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Minus the Hessian, by autodiff. Only the block of `free` coordinates is meaningful."""
        hessian = np.asarray(_hessian(self.loglik, theta, self.data))
        return -(hessian + hessian.T) / 2
