"""Sums, and a logarithm that vectorises on the CPU, where XLA calls the C library once a value in float64."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SQRT_HALF_BITS = int(np.float64(np.sqrt(0.5)).view(np.int64))
_TWO_52_BITS = int(np.float64(2.0**52).view(np.int64))


def _log_by_series(x: Array) -> Array:
    # Split x into 2^k m with m within a factor √2 of one; then log m = 2 artanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits - _SQRT_HALF_BITS + (1023 << 52), jnp.int64(52))
    # Scaling x, not rewriting its bits, keeps the derivative right where JAX drops the custom rule: it does
    # so for second derivatives through a scan.
    mantissa = x * lax.bitcast_convert_type((2047 - biased) << 52, jnp.float64) / 2
    # AVX2 cannot convert 64-bit integers, so the exponent is read as the low bits of a float.
    exponent = lax.bitcast_convert_type(biased | _TWO_52_BITS, jnp.float64) - (2.0**52 + 1023)
    s = (mantissa - 1) / (mantissa + 1)
    value = exponent * np.log(2) + s * polynomial([2 / order for order in range(1, 20, 2)], s * s)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def polynomial(coefficients: list[float], x: Array) -> Array:
    """Lowest order first. Even and odd terms run apart, which halves the chain of dependent steps."""
    square, halves = x * x, []
    for part in (coefficients[::2], coefficients[1::2]):
        total = jnp.full_like(x, part[-1])
        for coefficient in part[-2::-1]:
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log`, to two units in the last place, for x up to 1e308."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return lax.platform_dependent(x, cpu=_log_by_series, default=jnp.log)


log.defjvps(lambda tangent, _, x: tangent / x)


def added(terms: Iterable[Any]) -> Any:
    """The sum of one or more arrays. The built-in starts from an integer, which type checkers take for a result."""
    return functools.reduce(operator.add, terms)
