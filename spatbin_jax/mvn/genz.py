"""Genz's sampler for normal probabilities of rectangles, guided by expectation propagation."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spatbin_jax.errors import InputError
from spatbin_jax.mvn.ep import rectangle_factors
from spatbin_jax.mvn.ordering import least_likely_first
from spatbin_jax.mvn.sweep import sweep
from spatbin_jax.numerics.lapack import cholesky, solve_lower
from spatbin_jax.numerics.qmc import antithetic_sobol

# Many randomisations cost little precision, and keep the standard error honest where errors are skewed.
_RANDOMISATIONS = 64
_MOST_DIMENSIONS = 21_201  # Sobol's tables end here
_MOST_DRAWS = 1 << 21  # held at one time


class Guide(NamedTuple):
    """The estimate is unbiased for any guide, so a guide is held fixed under differentiation."""

    order: Array
    factors: Array  # EP's factors, in the order of integration


def find_guide(lower: Array | None, upper: Array, cov: Array, guided: bool = True, reorder: bool = True) -> Guide:
    lower, upper, cov = lax.stop_gradient((lower, upper, cov))
    order = least_likely_first(lower, upper, cov) if reorder else jnp.arange(len(upper))
    factors = rectangle_factors(lower, upper, cov) if guided else jnp.zeros((2, len(upper)), cov.dtype)
    return Guide(order, factors[:, order])


class Sampler(NamedTuple):
    """The problem in the form that `sweep` takes. A point's log-weight is quadratic in its shifts."""

    matrix: Array
    lower: Array | None
    upper: Array
    constant: Array
    linear: Array
    quadratic: Array

    def log_weights(self, uniform: Array) -> Array:
        _, shift, mass = sweep(self.matrix, self.lower, self.upper, uniform)
        return self.constant + jnp.sum(mass + shift * (self.linear[:, None] + self.quadratic[:, None] * shift), axis=0)


def build_sampler(lower: Array | None, upper: Array, cov: Array, factors: Array) -> Sampler:
    """For variables that are already in the guide's order. NaN if `cov` is not positive definite."""
    (precision, shift), n = factors, len(upper)
    identity, prior = jnp.eye(n, dtype=cov.dtype), cholesky(cov)
    # Rounding can let the factorisation of a singular matrix succeed.
    definite = jnp.all(jnp.diag(prior) ** 2 > 8 * jnp.finfo(cov.dtype).eps * jnp.diag(cov))
    # The guide's covariance is L (I + LᵀτL)⁻¹ Lᵀ; factorising the middle from its far end keeps it triangular.
    middle = cholesky((identity + (prior.T * precision) @ prior)[::-1, ::-1])[::-1, ::-1].T
    factor = solve_lower(middle, prior.T, transposed=True).T
    mean, spread = factor @ (shift @ factor), jnp.diag(factor)

    # With its own EP factor taken out, variable i is normal with standard deviation `wide`, about a centre that
    # moves by `gain` times its conditional mean's departure from `mean`.
    gain = 1 / (1 - precision * spread**2)
    wide, pressure = spread * jnp.sqrt(gain), precision * mean - shift
    centre = mean + wide**2 * pressure
    # The innovations are affine in the standard draws x, which makes the shifts so too: t = t₀ + matrix @ x.
    strict = jnp.tril(factor, -1) * (gain / wide)[:, None]
    feedback = identity - strict * (precision * spread * wide)
    right = jnp.column_stack([strict * jnp.sqrt(gain), strict @ (wide**2 * pressure / spread)])
    solved = solve_lower(feedback, right)
    matrix, base = jnp.tril(solved[:, :n], -1), solved[:, n]

    slope, bend = wide * pressure, precision * spread**2 / 2
    level = mean * (precision * mean - shift) / 2 + slope**2 / 2 + jnp.log(gain) / 2 + base * (slope + bend * base)
    constant = jnp.where(definite, jnp.sum(level - jnp.log(jnp.diag(middle))), jnp.nan)

    def standardised(limit: Array) -> Array:
        finite = jnp.isfinite(limit)
        return jnp.where(finite, (jnp.where(finite, limit, 0) - centre) / wide - base, limit)

    lower = None if lower is None else standardised(lower)
    return Sampler(matrix, lower, standardised(upper), constant, slope + 2 * bend * base, bend)


def log_mean(values: Array, axis: int = -1) -> Array:
    return jax.nn.logsumexp(values, axis=axis) - jnp.log(jnp.asarray(values.shape[axis], values.dtype))


def estimate(sampler: Sampler, key: Array, points: int) -> tuple[Array, Array]:
    """The log-probability, and its standard error from the spread of independent randomisations."""
    n, dtype, pairs = len(sampler.upper), sampler.upper.dtype, -(-points // (2 * _RANDOMISATIONS))
    together = _RANDOMISATIONS
    while together > 1 and 2 * n * pairs * together > _MOST_DRAWS:
        together //= 2

    def some(key: Array) -> Array:
        uniform = antithetic_sobol(key, n, together, pairs, dtype)
        return log_mean(sampler.log_weights(uniform.reshape(n, -1)).reshape(together, -1))

    if together == _RANDOMISATIONS:
        each = some(key)
    else:
        each = lax.map(jax.checkpoint(some), jax.random.split(key, _RANDOMISATIONS // together)).ravel()
    value = log_mean(each)
    return value, jnp.std(jnp.expm1(lax.stop_gradient(each - value)), ddof=1) / _RANDOMISATIONS**0.5


@partial(jax.jit, static_argnames=("points", "guided", "reorder"))
def log_prob(
    lower: Any,
    upper: Any,
    cov: Any,
    *,
    key: Array,
    points: int = 2048,
    guided: bool = True,
    reorder: bool = True,
) -> tuple[Array, Array]:
    """log P(lower < Z < upper) for Z ~ N(0, cov), and the standard error of that estimate.

    `cov` is (n, n); the limits are (n,) or scalars, and may be infinite. The result is differentiable in all
    three. An empty interval gives minus infinity. NaN anywhere, or a `cov` that is not symmetric and positive
    definite, gives NaN. `guided=False` is Genz and Bretz's method, and with `reorder=False` too, Genz's.
    """
    lower, upper, cov = (jnp.asarray(one) for one in (lower, upper, cov))
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or not 1 <= len(cov) <= _MOST_DIMENSIONS:
        raise InputError(
            f"cov must be square, with 1 to {_MOST_DIMENSIONS:,} rows, not {cov.shape}. For a batch, use vmap."
        )
    if not {lower.shape, upper.shape} <= {(), (len(cov),)}:
        raise InputError(
            f"The limits must be scalars or have shape {(len(cov),)}, not {lower.shape} and {upper.shape}."
        )
    if points < 2 * _RANDOMISATIONS:
        raise InputError(f"points must be at least {2 * _RANDOMISATIONS}, not {points}.")
    dtype = jnp.result_type(lower, upper, cov, float)
    lower, upper = (jnp.broadcast_to(limit.astype(dtype), len(cov)) for limit in (lower, upper))
    cov = cov.astype(dtype)

    scale = lax.stop_gradient(jnp.sqrt(jnp.diag(cov)))
    cov = cov / jnp.outer(scale, scale)
    valid = jnp.all(jnp.abs(cov - cov.T) < 1e-3) & ~jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
    cov = (cov + cov.T) / 2
    empty = ~(lower < upper)
    lower, upper = jnp.where(empty, -jnp.inf, lower / scale), jnp.where(empty, jnp.inf, upper / scale)
    order, factors = find_guide(lower, upper, cov, guided, reorder)
    sampler = build_sampler(lower[order], upper[order], cov[order][:, order], factors)
    value, error = estimate(sampler, key, points)
    # Multiplying by NaN, unlike selecting it, reaches the gradient too.
    poison = jnp.where(valid & ~jnp.isnan(value), 1, jnp.nan).astype(dtype)
    return jnp.where(empty.any(), -jnp.inf, value) * poison, jnp.where(empty.any(), 0, error) * poison
