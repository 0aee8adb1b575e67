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


def _solve(matrix: Array, slope: Array, own: Array, direct: Array) -> Array:
    """The v and t for which v = own - slope * t and t = direct + matrix @ v.

    Solving for both spares the gradient a large product with the matrix's transpose. With its threads busy,
    JAX 0.10's CPU runtime gets the first rows of that product wrong.
    """

    def equations(unknown: Array) -> Array:
        v, t = unknown
        return jnp.stack([v + slope * t, t - matrix @ v])

    def rule(earlier: Array, row: Any) -> tuple[Array, Array]:
        slope, own, direct = row
        t = direct + earlier
        return own - slope * t, t

    def forwards(_: Any, right: Array) -> Array:
        return jnp.stack(_substitute(matrix, rule, (slope, right[0], right[1])))

    def backwards(_: Any, right: Array) -> Array:
        # The transposed equations have the same form, with the two unknowns in each other's place.
        t, v = _substitute(matrix.T, rule, (slope, right[1], right[0]), reverse=True)
        return jnp.stack([v, t])

    # One array, since JAX cannot transpose a solve of which one right side is a constant.
    return lax.custom_linear_solve(equations, jnp.stack([own, direct]), forwards, backwards)


@sweep.defjvp
def _sweep_jvp(primals: Any, tangents: Any) -> Any:
    matrix, lower, upper, uniform = primals
    x, shift, mass = sweep(*primals)
    # Each end of the interval: its change, its share of the draw's distribution function, and its sign in the mass.
    ends = [(upper, tangents[2], uniform, 1)] + ([] if lower is None else [(lower, tangents[1], 1 - uniform, -1)])
    slopes = [share * density_ratio(end[:, None] - shift, log_pdf(x)) for end, _, share, _ in ends]
    own = added(slope * end[1][:, None] for slope, end in zip(slopes, ends, strict=True))
    moved, shifted = _solve(matrix, added(slopes), own, tangents[0] @ x)
    gained = added(
        sign * density_ratio(end[:, None] - shift, mass) * (change[:, None] - shifted) for end, change, _, sign in ends
    )
    return (x, shift, mass), (moved, shifted, gained)
