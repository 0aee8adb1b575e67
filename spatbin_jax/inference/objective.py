"""A log-likelihood bound to its data, compiled once and called from the host."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import host_jit, quick_jit


class Precision(NamedTuple):
    """What the kernels' arithmetic allows."""

    rounding: float  # of a log-likelihood, as a share of it
    tolerance: float  # the least squared distance to a maximum, in standard errors, that can be asked for
    step: float  # for differences of gradients


DOUBLE, SINGLE = Precision(1e-11, 0.0, 1e-3), Precision(1e-6, 1e-4, 2e-2)


def _total(loglik: Callable[..., Any], theta: Array, data: Any, warm: Any) -> tuple[Array, Any]:
    value, warm = (loglik(theta, data), None) if warm is None else loglik(theta, data, warm)
    return jnp.sum(value), warm


def _value_and_gradient(loglik: Callable[..., Any], theta: Array, data: Any, warm: Any) -> Any:
    return jax.value_and_grad(partial(_total, loglik), has_aux=True)(theta, data, warm)


def jacobian_rows(function: Callable[[Array], Array], theta: Array) -> Array:
    """The derivative along each coordinate in turn, which needs the memory of one derivative only."""
    return lax.map(lambda along: jax.jvp(function, (theta,), (along,))[1], jnp.eye(len(theta), dtype=theta.dtype))


@partial(host_jit, static_argnums=0)
def _hessian(loglik: Callable[..., Any], theta: Array, data: Any) -> Array:
    return jacobian_rows(jax.grad(lambda at: jnp.sum(loglik(at, data))), theta)


class Objective:
    """`loglik(theta, data)`, or with a warm start `loglik(theta, data, warm) -> (value, warm)`.

    The warm start is whatever an inner solver should begin from; each call hands its own to the next.
    """

    # A search aims this many times inside its tolerance, since its coordinates only approximate the final curvature.
    caution = 30

    _compiled = staticmethod(host_jit(_value_and_gradient, static_argnums=0))

    def __init__(self, loglik: Callable[..., Any], data: Any, warm: Any = None) -> None:
        self.loglik, self.data, self.warm = loglik, data, warm
        single = any(getattr(leaf, "dtype", None) == "float32" for leaf in jax.tree.leaves(data))
        self.precision = SINGLE if single else DOUBLE

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        (value, warm), gradient = self._compiled(self.loglik, theta, self.data, self.warm)
        value, gradient = float(value), np.asarray(gradient)
        if np.isfinite(value):
            self.warm = warm
        return value, gradient

    def traceable(self) -> tuple[Callable[..., Any], Any]:
        """(f, arguments) such that f(theta, *arguments)[0] is the value, under any JAX transformation."""
        return partial(_total, self.loglik), (self.data, self.warm)

    def rough_information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        """A guess at the curvature that is cheaper than `information`, if there is one."""
        return None

    def information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Minus the Hessian, by autodiff. Only the block of `free` coordinates is meaningful."""
        hessian = np.asarray(_hessian(self.loglik, theta, self.data))
        return -(hessian + hessian.T) / 2


def _has_sharp_ridge(information: np.ndarray, steps: np.ndarray) -> bool:
    """Whether a parameter is sharply determined given the others, and yet poorly determined among them.

    Many trials do that to covariates that vary within locations. The error of one-sided differences across
    such a ridge would swamp the curvature along it.
    """
    sharp = np.diag(information) * steps**2 > 1e-3
    if not sharp.any() or not np.all(np.isfinite(information)):
        return False
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
    inflation = np.diag(np.linalg.pinv(information / np.outer(scale, scale), hermitian=True))
    return bool(np.abs(inflation[sharp]).max() > 50)


class DifferencedObjective(Objective):
    """Takes the Hessian from differences of exact gradients, where compiling it would cost more than the fit."""

    _compiled = staticmethod(quick_jit(_value_and_gradient, static_argnums=0))

    def __init__(self, loglik: Callable[..., Any], data: Any, warm: Any, bounds: tuple[np.ndarray, np.ndarray]) -> None:
        super().__init__(loglik, data, warm)
        self.bounds = bounds

    def information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
        lower, upper = self.bounds
        # Coefficients and logarithms change on a scale of one; other parameters, on that of their limits.
        steps = self.precision.step * np.where(np.isfinite(lower), (upper - lower) / 10, 1)
        steps = np.where(theta + steps > upper, -steps, steps)
        found = self._differences(theta, gradient, free, steps)
        if self.precision is not DOUBLE or not _has_sharp_ridge(found[np.ix_(free, free)], steps[free]):
            return found
        ahead = self._differences(theta, gradient, free, steps / 100)
        inside = np.abs(steps) / 100 < np.minimum(theta - lower, upper - theta)
        return (ahead + self._differences(theta, gradient, free, np.where(inside, -steps, steps) / 100)) / 2

    def _differences(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray, steps: np.ndarray) -> np.ndarray:
        warm, rows = self.warm, np.zeros((len(theta), len(theta)))
        for index in np.flatnonzero(free):
            progress.report(f"Curvature: {index + 1} of {len(theta)}")
            moved = theta.copy()
            moved[index] += steps[index]
            rows[index] = (gradient - self(moved)[1]) / steps[index]
            self.warm = warm
        return (rows + rows.T) / 2
