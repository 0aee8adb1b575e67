"""The bivariate normal distribution function.

Plackett's identity integrates the density over the correlation. With exp(2s) = (1 - ρ) / (1 + ρ),

    Φ₂(h, k, ρ) = Φ₂(h, k, -1) + exp(-(h² + k²)/4) / 2π ∫ exp(-A e²ˢ - B e⁻²ˢ) / cosh(s) ds,

from s(ρ) to infinity, where A = (h + k)²/8 and B = (h - k)²/8. Every term is positive.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.numerics.elementary import added, log
from spatbin_jax.numerics.normal import log_cdf, log_pdf, truncated_draw

_QUICK_RULE = np.polynomial.legendre.leggauss(20)
_PANELS, _PANEL_RULE = 32, np.polynomial.legendre.leggauss(16)
_BATCH = 32


def _from_independence(h: Array, k: Array, rho: Array) -> tuple[Array, Array]:
    """The logarithm by one short rule from ρ = 0, and where that can be trusted."""
    independent = log_cdf(h) + log_cdf(k)
    along = jnp.where(rho < 0, -k, k)
    near, far = (h + along) ** 2 / 8, (h - along) ** 2 / 8
    half = (1 - jnp.sqrt((1 - jnp.abs(rho)) / (1 + jnp.abs(rho)))) / 2
    base = -(h * h + k * k) / 4 - independent
    total = jnp.zeros_like(h)
    for node, weight in zip(*(part.tolist() for part in _QUICK_RULE), strict=True):
        square = (1 - half * (1 + node)) ** 2
        inverse = 1 / (square * (1 + square))
        total += weight * square * inverse * jnp.exp(base - near * square - far * (1 + square) * inverse)
    excess = jnp.sign(rho) * total * half / np.pi
    ratio = 1 + excess
    value = independent + log(ratio) + (excess - (ratio - 1)) / ratio
    return value, (jnp.abs(rho) <= 0.925) & (ratio > 1e-3) & (jnp.maximum(jnp.abs(h), jnp.abs(k)) < 8)


def _from_opposition(h: Array, k: Array, rho: Array) -> Array:
    """The logarithm by a long rule from ρ = -1, over the stretch of s where the integrand matters."""
    tiny = float(jnp.finfo(h.dtype).eps) ** 4
    near, far = jnp.maximum((h + k) ** 2 / 8, tiny), jnp.maximum((h - k) ** 2 / 8, tiny)
    start = jnp.maximum(-jnp.arctanh(rho), -37)
    # A e²ˢ + B e⁻²ˢ = C cosh 2(s - centre), which must stay within 45 of its least value.
    centre, size = (jnp.log(far) - jnp.log(near)) / 4, 2 * jnp.sqrt(near) * jnp.sqrt(far)
    spread = jnp.arccosh(jnp.cosh(2 * jnp.maximum(start - centre, 0)) + 45 / size) / 2
    low = jnp.maximum(start, centre - spread)
    high = jnp.minimum(centre + spread, jnp.maximum(jnp.maximum(low, jnp.log(far) / 2), 0) + 33)
    nodes = ((np.arange(_PANELS)[:, None] + (1 + _PANEL_RULE[0]) / 2) / _PANELS).ravel().astype(h.dtype)
    weights = np.tile(_PANEL_RULE[1] / (2 * _PANELS), _PANELS).astype(h.dtype)
    width = jnp.maximum(high - low, 0)
    growth = jnp.exp(low + width * nodes[:, None])
    exponent = -near * growth**2 - far / growth**2
    peak = exponent.max(axis=0)
    total = weights @ (jnp.exp(exponent - peak) * growth / (1 + growth**2))
    integral = jnp.where(rho > -1, jnp.log(total * width / np.pi) + peak - (h * h + k * k) / 4, -jnp.inf)
    opposed = jnp.where(h > -k, truncated_draw(-k, h, jnp.full_like(h, 0.5))[1], -jnp.inf)
    return jnp.where(rho == 1, log_cdf(jnp.minimum(h, k)), jnp.minimum(jnp.logaddexp(opposed, integral), 0))


def _redo(value: Array, hard: Array, *arguments: Array) -> Array:
    """Recompute the hard entries alone, a few at a time: the long rule costs fifty times the short one."""
    where = jnp.nonzero(hard, size=value.size + _BATCH, fill_value=value.size)[0]

    def batch(index: Array, value: Array) -> Array:
        at = lax.dynamic_slice_in_dim(where, index * _BATCH, _BATCH)
        return value.at[at].set(_from_opposition(*(one.at[at].get(mode="clip") for one in arguments)), mode="drop")

    return lax.fori_loop(0, -(-hard.sum() // _BATCH), batch, value)


@jax.custom_jvp
def log_cdf2(h: Array, k: Array, rho: Array) -> Array:
    """`bivariate_log_cdf` for vectors of one length, with finite limits."""
    value, trusted = _from_independence(h, k, rho)
    return lax.cond(trusted.all(), lambda value, *_: value, _redo, value, ~trusted, h, k, rho)


def _slopes(h: Array, k: Array, rho: Array, log_scale: Any) -> tuple[Array, Array, Array]:
    """The derivatives of Φ₂, over exp(log_scale)."""
    inside = jnp.abs(rho) < 1
    spread = jnp.sqrt(jnp.where(inside, (1 - rho) * (1 + rho), float(jnp.finfo(h.dtype).eps) ** 2))
    given_h, given_k = (k - rho * h) / spread, (h - rho * k) / spread
    by_h = jnp.exp(log_pdf(h) + log_cdf(given_h) - log_scale)
    by_k = jnp.exp(log_pdf(k) + log_cdf(given_k) - log_scale)
    return by_h, by_k, jnp.exp(log_pdf(h) + log_pdf(given_h) - log_scale) / spread


@log_cdf2.defjvp
def _log_cdf2_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = log_cdf2(*primals)
    slopes = _slopes(*primals, jnp.where(value == -jnp.inf, jnp.inf, value))  # type: ignore[call-arg]
    return value, added(slope * tangent for slope, tangent in zip(slopes, tangents, strict=True))


@jax.jit
def bivariate_log_cdf(h: Any, k: Any, rho: Any) -> Array:
    """log P(Z₁ ≤ h, Z₂ ≤ k) for standard normals of correlation `rho`, elementwise; NaN if |rho| > 1."""
    h, k, rho = (jnp.asarray(one) for one in (h, k, rho))
    dtype = jnp.result_type(h, k, rho, float)
    h, k, rho = (one.astype(dtype) for one in jnp.broadcast_arrays(h, k, rho))
    if not h.size:
        return h
    valid = ~jnp.isnan(h) & ~jnp.isnan(k) & (jnp.abs(rho) <= 1)
    finite = jnp.isfinite(h) & jnp.isfinite(k) & valid
    joint = log_cdf2(*(jnp.where(finite, one, 0).ravel() for one in (h, k, rho))).reshape(h.shape)
    least = jnp.minimum(h, k)
    single = jnp.where(jnp.isfinite(least), log_cdf(jnp.where(jnp.isfinite(least), least, 0)), jnp.minimum(least, 0))
    return jnp.where(valid, jnp.where(finite, joint, single), jnp.nan)


@jax.jit
def bivariate_cdf(h: Any, k: Any, rho: Any) -> Array:
    """P(Z₁ ≤ h, Z₂ ≤ k) for standard normals of correlation `rho`, elementwise; NaN if |rho| > 1."""
    return jnp.exp(bivariate_log_cdf(h, k, rho))
