"""Sites with their knots, and the quantities that every max-stable likelihood starts from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.knots import Nearest, nearest_knots
from spatbin_jax.inference.arrays import check_coords, regression_arrays
from spatbin_jax.numerics.extremes import gev_log_rate
from spatbin_jax.options import integer_from

Params = Mapping[str, Any]

# Stands in for the logarithm of zero, and unlike it leaves derivatives finite.
NOTHING = -1e5

# Past this log rate an outcome is certain to rounding.
_CERTAIN = 60.0


class KnotData(NamedTuple):
    y: Any
    X: Any
    offset: Any
    near: Nearest


def max_stable_data(y: Any, X: Any, coords: Any, knots: Any, *, nearest: int = 16, offset: Any = None) -> KnotData:
    """The `data` of `max_stable_conditional`, from 0/1 responses, a design, and positions of sites and knots."""
    integer_from(1).check("nearest", nearest)
    y, X, offset = regression_arrays(y, X, offset)
    coords, knots = check_coords(coords, len(y)), check_coords(knots, len(knots))
    if coords.shape[1] != knots.shape[1]:
        raise InputError("Sites and knots must both be planar, or both be from `positions`.")
    index, squared = nearest_knots(coords, knots, nearest)
    return KnotData(y.astype(np.int32), X, offset, Nearest(index, squared.astype(X.dtype)))


def log_rates(params: Params, data: Any) -> tuple[Array, Array]:
    """Each site's finite log(1/z); and minus infinity if a response is impossible, past the link's support, else 0."""
    found = data.X @ params["beta"] + data.offset
    if "shape" in params:
        found = gev_log_rate(found, params["shape"])
    impossible = jnp.any(found == jnp.where(data.y == 1, -jnp.inf, jnp.inf))
    return jnp.clip(found, -_CERTAIN, _CERTAIN), jnp.where(impossible, -jnp.inf, 0)


def log_kernel(params: Params, squared: Any) -> Any:
    return squared * (-0.5 / params["bandwidth"] ** 2)


def log_weights(params: Params, near: Nearest, xp: Any = jnp) -> Any:
    """Gaussian kernel weights that sum to one over each site's kept knots."""
    relative = log_kernel(params, near.excess)
    return relative - xp.log(xp.exp(relative).sum(axis=-1, keepdims=True))


def log_loadings(params: Params, data: KnotData) -> tuple[Array, Array]:
    """log (weight / z)^(1/alpha), as (sites, kept); and the second result of `log_rates`."""
    rates, impossible = log_rates(params, data)
    return (rates[:, None] + log_weights(params, data.near)) / params["alpha"], impossible


def log_absences(loadings: Array, data: KnotData, knots: int) -> Array:
    """For each knot, the logarithm of its summed loadings on the sites with no event."""
    values, index = jnp.where(data.y[:, None] == 0, loadings, NOTHING).ravel(), data.near.index.ravel()
    peak = jnp.full(knots, NOTHING, values.dtype).at[index].max(jax.lax.stop_gradient(values))
    total = jnp.zeros(knots, values.dtype).at[index].add(jnp.exp(values - peak[index]))
    return peak + jnp.log(jnp.where(total > 0, total, 1))


def log_yes(log_hazard: Array) -> Array:
    """log(1 - exp(-hazard))."""
    hazard = jnp.exp(jnp.clip(log_hazard, -30, 6))
    return jnp.where(log_hazard < -30, log_hazard, jnp.log(-jnp.expm1(-hazard)))


@jax.jit
def max_stable_conditional(params: Params, data: KnotData) -> Array:
    """The log-likelihood given the knots' positive-stable effects.

    `params` has `beta`, `alpha`, `bandwidth` and `log_effects` (knots,), and may have `shape`.
    """
    loadings, impossible = log_loadings(params, data)
    hazard = jax.nn.logsumexp(loadings + params["log_effects"][data.near.index], axis=1)
    return jnp.where(data.y == 1, log_yes(hazard), -jnp.exp(jnp.minimum(hazard, _CERTAIN))).sum() + impossible
