"""`sb.godambe`: sandwich standard errors for a composite likelihood that the user has written."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from spatbin_jax.errors import InputError
from spatbin_jax.inference.objective import jacobian_rows
from spatbin_jax.inference.sandwich import sandwich
from spatbin_jax.inference.variability import estimate_variability


class Godambe(NamedTuple):
    """Matrices follow the order of `jax.flatten_util.ravel_pytree(params)`."""

    covariance: Array  # H⁻¹ J H⁻¹
    std_errors: Any  # shaped like `params`
    sensitivity: Array  # H, minus the Hessian
    variability: Array  # J, the variance of the score
    df: Array  # degrees of freedom of J, for t intervals
    effective_parameters: Array  # tr(J H⁻¹)
    criterion: Array  # the composite information criterion, -2 loglik + 2 tr(J H⁻¹); lower is better


def godambe(
    loglik: Callable[[Any, Any], Array],
    params: Any,
    data: Any,
    *,
    method: str | None = None,
    simulate: Callable[[Array], Any] | None = None,
    coords: Any = None,
    key: Array | None = None,
    replicates: int = 200,
    bandwidth: float | None = None,
) -> Godambe:
    """Standard errors for `params`, the maximum of a composite `loglik(params, data)`.

    `method` is how J is found; by default "simulation" if `simulate` is given, else "hac".

    - "simulation": `simulate(key)` draws one `data` from the fitted model, in JAX.
    - "hac", "subsampling": `loglik` returns a vector of contributions, and `coords` (contributions,
      dimensions) places them. `bandwidth`, if given, is the kernel's reach or the window's width.

    Works under `jit` and `vmap`, with `coords` and the options held fixed.
    """
    method = method or ("hac" if simulate is None else "simulation")
    theta, unravel = ravel_pytree(params)

    def total(at: Array, data: Any) -> Array:
        return jnp.sum(loglik(unravel(at), data))

    sensitivity = -jacobian_rows(lambda at: jax.grad(total)(at, data), theta)
    sensitivity = (sensitivity + sensitivity.T) / 2
    inverse_hessian = jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(sensitivity), True), jnp.eye(len(theta), dtype=theta.dtype)
    )
    if not isinstance(inverse_hessian, jax.core.Tracer) and not np.all(np.isfinite(inverse_hessian)):
        raise InputError("The Hessian is not negative definite, so `params` is not a maximum. Maximise first.")

    if method == "simulation":
        if simulate is None or replicates <= len(theta):
            raise InputError("J by simulation needs `simulate`, and more replicates than parameters.")
        keys = jax.random.split(jax.random.key(0) if key is None else key, replicates)
        scores = lax.map(lambda one: jax.grad(total)(theta, simulate(one)), keys)
    elif method in ("hac", "subsampling"):
        if coords is None or jax.eval_shape(loglik, params, data).ndim != 1:
            raise InputError(
                f"J by {method} needs a `loglik` that returns a vector of contributions, and their `coords`. "
                "With a scalar `loglik`, give `simulate`."
            )
        if bandwidth is not None and not bandwidth > 0:
            raise InputError(f"bandwidth must be positive, not {bandwidth}.")
        scores = jacobian_rows(lambda at: loglik(unravel(at), data), theta).T
        coords = np.asarray(coords, dtype=float).reshape(len(coords), -1)
    else:
        raise InputError(f"method must be 'simulation', 'hac' or 'subsampling', not {method!r}.")

    found = estimate_variability(method, scores, coords, inverse_hessian, bandwidth)
    covariance, penalty = sandwich(inverse_hessian, found.matrix)
    errors = unravel(jnp.sqrt(jnp.diag(covariance)))
    criterion = 2 * penalty - 2 * total(theta, data)
    return Godambe(covariance, errors, sensitivity, found.matrix, jnp.asarray(found.df), penalty, criterion)
