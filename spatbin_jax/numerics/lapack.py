"""Factorisations and triangular solves that are safe under `vmap`.

On a CPU, jaxlib hands a batch of matrices to its thread pool and waits. When as many such calls run at once as
there are threads, none is left to do the work, and the program hangs. These take a batch in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap


def _in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        sequential_vmap(function) if "cpu" in (jax.default_backend(), getattr(chosen, "platform", chosen)) else function
    )


def solve_lower(lower: Array, right: Array, transposed: bool = False) -> Array:
    """lower⁻¹ right, or lower⁻ᵀ right. The upper triangle of `lower` must be zero."""

    def solve(transposed: bool, _: Any, right: Array) -> Array:
        one = partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed)
        return _in_turn(lambda lower, right: one(lower, right))(lower, right.reshape(len(right), -1)).reshape(
            right.shape
        )

    matrix = lower.T if transposed else lower
    return lax.custom_linear_solve(matrix.__matmul__, right, partial(solve, transposed), partial(solve, not transposed))


def solve_factored(lower: Array, right: Array) -> Array:
    return solve_lower(lower, solve_lower(lower, right), transposed=True)


@jax.custom_jvp
def cholesky(symmetric: Array) -> Array:
    """The lower factor, or NaN if there is none."""
    # LAPACK wants columns. Without the transpose, XLA lays out the whole computation that way and copies to suit.
    return _in_turn(lambda matrix: lax.linalg.cholesky(matrix.T, symmetrize_input=False))(symmetric)


@cholesky.defjvp
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    lower = cholesky(*primals)
    inner = solve_lower(lower, solve_lower(lower, (tangents[0] + tangents[0].T) / 2).T)
    return lower, lower @ (jnp.tril(inner) * (1 - jnp.eye(len(lower), dtype=lower.dtype) / 2))


@jax.custom_jvp
def inverse_and_log_det(matrix: Array) -> tuple[Array, Array, Array]:
    """For any square matrix: its inverse, the logarithm of its determinant's size, and that determinant's sign."""

    def by_lu(matrix: Array) -> tuple[Array, Array, Array]:
        lu, pivots, order = lax.linalg.lu(matrix)
        solve = partial(lax.linalg.triangular_solve, lu, left_side=True)
        inverse = solve(solve(jnp.eye(len(lu), dtype=lu.dtype)[order], lower=True, unit_diagonal=True), lower=False)
        negatives = jnp.sum(jnp.diag(lu) < 0) + jnp.sum(pivots != jnp.arange(len(lu)))
        return inverse, jnp.log(jnp.abs(jnp.diag(lu))).sum(), (1 - 2 * (negatives % 2)).astype(lu.dtype)

    return _in_turn(by_lu)(matrix)


@inverse_and_log_det.defjvp
def _inverse_and_log_det_jvp(primals: Any, tangents: Any) -> Any:
    inverse, log_det, sign = inverse_and_log_det(*primals)
    change = tangents[0]
    return (inverse, log_det, sign), (-inverse @ change @ inverse, jnp.sum(inverse.T * change), jnp.zeros_like(sign))


def eigenpairs(symmetric: Array) -> tuple[Array, Array]:
    """The eigenvalues, and the eigenvectors as columns. Not for differentiating."""
    return _in_turn(lambda symmetric: tuple(jnp.linalg.eigh(symmetric)))(symmetric)
