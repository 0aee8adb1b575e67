"""The Matérn correlation, x^κ K_κ(x) / (2^(κ-1) Γ(κ)), differentiable in x and in the smoothness κ."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy import special

from spatbin_jax.numerics.elementary import log

MAX_SMOOTHNESS = 100.0

_CLOSED_FORMS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3), 3.5: (1.0, 1.0, 2 / 5, 1 / 15)}

# The table is even in log x. Each cell holds the quintic through its six nearest nodes.
_SMALLEST, _LARGEST, _CELLS = 1e-8, 2000.0, 640
_STEP = math.log(_LARGEST / _SMALLEST) / _CELLS
_NODES = _SMALLEST * np.exp(_STEP * np.arange(-2, _CELLS + 3))
_QUINTIC = np.linalg.inv(np.vander(np.arange(-2.0, 4), increasing=True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matern:
    """The correlation at one smoothness, as a function of distance / range."""

    table: Array | None
    smoothness: Array | None
    closed_form: tuple[float, ...] | None = field(metadata={"static": True})

    def __call__(self, x: Array) -> Array:
        if self.closed_form is not None:
            x = jnp.minimum(x, _LARGEST)
            return jnp.exp(-x) * sum(factor * x**power for power, factor in enumerate(self.closed_form))
        assert self.table is not None and self.smoothness is not None
        tiny = x < _SMALLEST
        log_x = log(jnp.where(x == 0, 1, jnp.minimum(x, _LARGEST)))
        position = jnp.where(tiny, 0, (log_x - math.log(_SMALLEST)) / _STEP)
        cell = jnp.clip(jnp.floor(position), 0, _CELLS - 1)
        coefficients, within = self.table[cell.astype(jnp.int32)], position - cell
        exponent = coefficients[..., 5]
        for power in range(4, -1, -1):
            exponent = exponent * within + coefficients[..., power]
        # Below the table, the shortfall from one goes as x^2κ, and for κ near one or more it is lost in rounding.
        order = jnp.minimum(self.smoothness, 0.9)
        shortfall = jnp.exp(gammaln(1 - order) - gammaln(1 + order) + 2 * order * (log_x - math.log(2)))
        return jnp.where(tiny, jnp.where(x == 0, 1, 1 - shortfall), jnp.exp(exponent - x))


def matern_at(smoothness: Any, dtype: Any) -> Matern:
    """Prepare the correlation. A Python float of 0.5, 1.5, 2.5 or 3.5 takes the closed form."""
    if isinstance(smoothness, float) and smoothness in _CLOSED_FORMS:
        return Matern(None, None, _CLOSED_FORMS[smoothness])
    # A stated smoothness is tabulated here and now, or compiled code would do it again for every block.
    stated = isinstance(smoothness, float)
    xp, functions = (np, special) if stated else (jnp, jax.scipy.special)
    order, x = xp.asarray(smoothness, float if stated else dtype), _NODES.astype(float if stated else dtype)[:, None]
    # exp(x) K(x) = ∫ exp(-2x sinh²(t/2)) cosh(κt) dt; the trapezoidal rule converges geometrically.
    with np.errstate(all="ignore"):
        step = xp.arccosh(1 + (60 + 4 * (order if stated else jax.lax.stop_gradient(order))) / x) / 256
        t = step * (np.arange(256, dtype=x.dtype) + 0.5)
        terms = order * t - 2 * x * xp.sinh(t / 2) ** 2 + xp.log1p(xp.exp(-2 * order * t))
        scaled = functions.logsumexp(terms, axis=1) + (xp.log(step) + order * np.log(x / 2))[:, 0]
    scaled = xp.where((order > 0) & (order <= MAX_SMOOTHNESS), scaled - functions.gammaln(order), np.nan)
    windows = xp.stack([scaled[start : start + _CELLS] for start in range(6)], axis=1)
    return Matern(jnp.asarray(windows @ _QUINTIC.T.astype(x.dtype), dtype), jnp.asarray(order, dtype), None)


def matern_on_host(x: np.ndarray, smoothness: float) -> np.ndarray:
    """In NumPy, for the few values that would not repay compiling."""
    x = np.minimum(x, _LARGEST)
    if smoothness in _CLOSED_FORMS:
        return np.exp(-x) * np.polynomial.polynomial.polyval(x, _CLOSED_FORMS[smoothness])
    with np.errstate(all="ignore"):
        logarithm = (
            smoothness * np.log(x / 2) + np.log(2 * special.kve(smoothness, x)) - x - special.gammaln(smoothness)
        )
    # The Bessel function overflows only where the correlation is one to rounding, or nearly so.
    return np.where(np.isfinite(logarithm), np.exp(np.minimum(logarithm, 0)), 1)


def matern(distance: Any, range: Any = 1.0, smoothness: Any = 0.5) -> Array:
    """The Matérn correlation at each distance. `smoothness` is one number, above 0 and at most 100."""
    x = jnp.asarray(distance) / range
    x = x.astype(jnp.result_type(x, smoothness))
    return jnp.where(x >= 0, matern_at(smoothness, x.dtype)(x), jnp.nan)
