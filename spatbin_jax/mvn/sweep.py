"""Drawing truncated normals one after another, each shifted by those before it.

The sweep is differentiated by one linear sweep, from closed-form slopes, not through its special functions.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spatbin_jax.numerics.elementary import added
from spatbin_jax.numerics.normal import density_ratio, log_pdf, truncated_draw

_BLOCK = 16


def _substitute(
    matrix: Array, rule: Callable[[Array, Any], tuple[Array, Any]], rows: Any, reverse: bool = False
) -> tuple[Array, Any]:
    """For each i in turn, (xᵢ, outᵢ) = rule(matrix[i, :i] @ x[:i], rows[i]). The last leaf sets x's shape.

    Earlier blocks of rows enter by one matrix product a block. With `reverse`, the rows run from the last,
    and `matrix` is upper triangular.
    """
    n, points = jax.tree.leaves(rows)[-1].shape
    size = min(_BLOCK, n)
    blocks = -(-n // size)
    extra = blocks * size - n

    def in_blocks(values: Array) -> Array:
        padded = jnp.pad(values, [(0, extra)] + [(0, 0)] * (values.ndim - 1), mode="edge")
        return padded.reshape(blocks, size, *values.shape[1:])

    def block(x: Array, inputs: Any) -> tuple[Array, Any]:
        index, band, rows = inputs

        def row(local: Array, inputs: Any) -> tuple[Array, Any]:
            place, earlier, coefficients, own = inputs
            value, out = rule(earlier + coefficients @ local, own)
            return lax.dynamic_update_index_in_dim(local, value, place, 0), out

        square = lax.dynamic_slice_in_dim(band, index * size, size, axis=1)
        local, out = lax.scan(
            row, jnp.zeros((size, points), x.dtype), (jnp.arange(size), band @ x, square, rows), reverse=reverse
        )
        return lax.dynamic_update_slice_in_dim(x, local, index * size, 0), out

    bands = jnp.pad(matrix, (0, extra)).reshape(blocks, size, -1)
    start = jnp.zeros((blocks * size, points), matrix.dtype)
    x, out = lax.scan(block, start, (jnp.arange(blocks), bands, jax.tree.map(in_blocks, rows)), reverse=reverse)
    return x[:n], jax.tree.map(lambda values: values.reshape(-1, points)[:n], out)


@jax.custom_jvp
def sweep(matrix: Array, lower: Array | None, upper: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """(x, t, log mass), each (n, points), where t = matrix @ x and xᵢ is drawn in (lowerᵢ - tᵢ, upperᵢ - tᵢ).

    `matrix` is strictly lower triangular. With no `lower`, the intervals are open below.
    """

    def rule(shift: Array, row: Any) -> tuple[Array, Any]:
        lower, upper, uniform = row
        draw, mass = truncated_draw(None if lower is None else lower - shift, upper - shift, uniform)
        return draw, (shift, mass)

    x, (shift, mass) = _substitute(matrix, rule, (lower, upper, uniform))
    return x, shift, mass


def _solve(matrix: Array, slope: Array, right: Array) -> Array:
    """The v for which v + slope * (matrix @ v) = right."""

    def forwards(_: Any, right: Array) -> Array:
        return _substitute(matrix, lambda t, row: (row[1] - row[0] * t, None), (slope, right))[0]

    def backwards(_: Any, right: Array) -> Array:
        # Flipping the arrays instead lets JAX 0.10's CPU runtime start the loop before they are ready.
        return _substitute(matrix.T, lambda t, row: (row[0] * (row[1] - t), row[1] - t), (slope, right), True)[1]

    return lax.custom_linear_solve(lambda v: v + slope * (matrix @ v), right, forwards, backwards)


@sweep.defjvp
def _sweep_jvp(primals: Any, tangents: Any) -> Any:
    matrix, lower, upper, uniform = primals
    x, shift, mass = sweep(*primals)
    # Each end of the interval: its change, its share of the draw's distribution function, and its sign in the mass.
    ends = [(upper, tangents[2], uniform, 1)] + ([] if lower is None else [(lower, tangents[1], 1 - uniform, -1)])
    direct = tangents[0] @ x
    slopes = [share * density_ratio(end[:, None] - shift, log_pdf(x)) for end, _, share, _ in ends]
    right = added(slope * (end[1][:, None] - direct) for slope, end in zip(slopes, ends, strict=True))
    moved = _solve(matrix, added(slopes), right)
    shifted = direct + matrix @ moved
    gained = added(
        sign * density_ratio(end[:, None] - shift, mass) * (change[:, None] - shifted) for end, change, _, sign in ends
    )
    return (x, shift, mass), (moved, shifted, gained)
