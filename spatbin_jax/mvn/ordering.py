"""Genz and Bretz's order of integration."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from spatbin_jax.numerics.normal import truncated_draw, truncated_moments


def least_likely_first(lower: Array | None, upper: Array, cov: Array) -> Array:
    """At each step, the variable whose interval is least likely given the expected values of those before."""
    n = len(upper)

    def choose(step: Array, state: Any) -> Any:
        order, waiting, columns, mean, variance = state
        spread = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).eps * jnp.diag(cov)))
        low, high = None if lower is None else (lower - mean) / spread, (upper - mean) / spread
        mass = jnp.nan_to_num(truncated_draw(low, high, jnp.full_like(high, 0.5))[1])
        pick = jnp.argmin(jnp.where(waiting, mass, jnp.inf))
        column = jnp.where(waiting, (cov[pick] - columns[:, pick] @ columns) / spread[pick], 0)
        mean += column * truncated_moments(None if low is None else low[pick], high[pick])[0]
        columns = lax.dynamic_update_index_in_dim(columns, column, step, 0)
        return order.at[step].set(pick), waiting.at[pick].set(False), columns, mean, variance - column**2

    start = jnp.zeros(n, int), jnp.ones(n, bool), jnp.zeros_like(cov), jnp.zeros_like(upper), jnp.diag(cov)
    return lax.fori_loop(0, n, choose, start)[0]
