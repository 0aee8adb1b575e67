"""The 2×2 table with given margins and cross-ratio."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.numerics.elementary import log

# Below this log cross-ratio, rounding in the gap between equal margins is harmless.
_TIES_MATTER = 20.0


def pack_margin(logit: Array) -> Array:
    """One number that holds both p and 1 - p to full relative accuracy: p if small, else p - 1."""
    negative = logit < 0
    small = jax.nn.sigmoid(jnp.where(negative, logit, -logit))
    return jnp.where(negative, small, -small)


def unpack_margin(packed: Array) -> tuple[Array, Array]:
    high = jnp.signbit(packed)
    return jnp.where(high, 1 + packed, packed), jnp.where(high, -packed, 1 - packed)


class _Cell(NamedTuple):
    value: Array
    by_first: Array
    by_second: Array
    by_log_ratio: Array


def _cell(first: Array, second: Array, log_ratio: Array, tied: Array) -> _Cell:
    """The cell and its derivatives. Most batches are far from any extreme, and take half the arithmetic."""
    # The plain formulas lose up to a factor exp(2 bound) of their precision.
    bound = -0.17 * float(np.log(jnp.finfo(first.dtype).eps))
    margin = jnp.minimum(jnp.abs(first), jnp.abs(second))
    moderate = jnp.all((jnp.abs(log_ratio) < bound) & (margin > np.exp(-bound).item()))
    return lax.cond(moderate, _plain_cell, _careful_cell, first, second, log_ratio, tied)


def _plain_cell(first: Array, second: Array, log_ratio: Array, tied: Array) -> _Cell:
    a, b, ratio = unpack_margin(first)[0], unpack_margin(second)[0], jnp.exp(log_ratio)
    room = 1 - a - b
    linear = room + ratio * (a + b)
    root = jnp.sqrt(linear**2 - 4 * ratio * (ratio - 1) * a * b)
    cell = 2 * ratio * a * b / (linear + root)
    scale = 1 / (root * cell)
    by_first, by_second = (cell + ratio * (b - cell)) * scale, (cell + ratio * (a - cell)) * scale
    return _Cell(log(cell), by_first, by_second, (room + cell) * cell * scale)


def _careful_cell(first: Array, second: Array, log_ratio: Array, tied: Array) -> _Cell:
    (a, not_a), (b, not_b) = unpack_margin(first), unpack_margin(second)
    positive = log_ratio >= 0
    size = jnp.where(positive, log_ratio, -log_ratio)
    tied = tied & (size > _TIES_MATTER)
    gap = jnp.where(tied & positive, 0, a * not_b - not_a * b)  # a - b
    room = jnp.where(tied & ~positive, 0, not_a * not_b - a * b)  # 1 - a - b

    # The cross-ratio is up / down with both at most one, so nothing overflows. Past `limit` the logarithm
    # of the cell is linear in `size` to rounding, and is continued as such.
    limit = -0.25 * float(np.log(jnp.finfo(size.dtype).tiny))
    beyond = size > limit
    small = jnp.exp(-jnp.where(beyond, limit, size))
    up, down = jnp.where(positive, 1, small), jnp.where(positive, small, 1)
    room, gap = down * room, up * gap

    # The quadratic's discriminant, arranged as a sum of positive terms.
    root = jnp.sqrt(room**2 + 2 * small * (a * not_a + b * not_b) + gap**2)
    linear = room + up * (a + b)
    conjugate = linear < 0
    numerator = jnp.where(conjugate, root - linear, 2 * up)
    denominator = jnp.where(conjugate, 2 * (1 - small) * a * b, root + linear)
    cell = numerator / denominator * a * b

    def by_margin(tilt: Array, other_variance: Array) -> Array:
        # (root - tilt) / (2 root cell), where root² - tilt² = 4 small other_variance.
        # Complementary margins move oppositely, so there the first term cancels and is left out.
        opposed = tied & ~positive
        rising = (tilt > 0) & ~opposed
        top = jnp.where(rising, 2 * small * other_variance, (jnp.where(opposed, 0, root) - tilt) / 2)
        return top / (root * cell * jnp.where(rising, root + tilt, 1))

    slope = (room + down * cell) / root
    value = log(cell) - jnp.where(beyond & ~positive, slope * (size - limit), 0)
    return _Cell(value, by_margin(room + gap, b * not_b), by_margin(room - gap, a * not_a), slope)


@jax.custom_jvp
def log_cell(first: Array, second: Array, log_ratio: Array, tied: Array) -> Array:
    """log P(A and B), for events whose table has cross-ratio exp(log_ratio).

    `first` and `second` are P(A) and P(B) from `pack_margin`. `tied` marks pairs whose margins are, whatever
    the parameters, equal (for a positive `log_ratio`) or complementary (for a negative one). There the cell
    has a kink in the limit, and derivatives of size exp(|log_ratio| / 2) would have to cancel.
    """
    return _cell(first, second, log_ratio, tied).value


@log_cell.defjvp
def _log_cell_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    cell = _cell(*primals)
    first, second, log_ratio, _ = tangents
    return cell.value, cell.by_first * first + cell.by_second * second + cell.by_log_ratio * log_ratio
