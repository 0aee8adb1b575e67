"""A centred normal of covariance K, times factors exp(νf - τf²/2). K need not be invertible.

A precision τ is never negative, except in the functions that say "signed".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spatbin_jax.numerics.lapack import cholesky, inverse_and_log_det, solve_factored, solve_lower

_WHOLE = 256

# LAPACK runs far below its peak on matrices between these sizes, so they are inverted from pieces, by products.
_LEAST_PIECE, _PIECES_UP_TO = 64, 768

# A factor with this many times the prior's precision all but fixes its value.
_SHARP = 1e3


def triangular_inverse(lower: Array) -> Array:
    """By halves, which skips the zeros that a solve against the identity would work through."""
    n = len(lower)
    if n <= _WHOLE:
        return solve_lower(lower, jnp.eye(n, dtype=lower.dtype))
    half = n // 2
    top, bottom = triangular_inverse(lower[:half, :half]), triangular_inverse(lower[half:, half:])
    corner = -bottom @ (lower[half:, :half] @ top)
    return jnp.block([[top, jnp.zeros((half, n - half), lower.dtype)], [corner, bottom]])


def balanced(covariance: Array, precision: Array) -> tuple[Array, Array]:
    """√τ, and B = I + √τ K √τ, whose eigenvalues are all at least one."""
    root = jnp.sqrt(jnp.maximum(precision, float(jnp.finfo(precision.dtype).eps) ** 2))
    return root, root[:, None] * covariance * root + jnp.eye(len(root), dtype=root.dtype)


def factorise(covariance: Array, precision: Array) -> tuple[Array, Array]:
    """√τ, and the Cholesky factor of B."""
    root, matrix = balanced(covariance, precision)
    return root, cholesky(matrix)


class Factorised(NamedTuple):
    mean: Array
    variance: Array
    weights: Array  # K⁻¹ mean
    whitener: Array  # W, where WᵀW = (K + 1/τ)⁻¹
    half_log_det: Array  # of B
    root: Array  # √τ

    def solved(self, sums: Array) -> Array:
        """(I + τK)⁻¹ times (units, columns). K times that is the posterior's covariance times them."""
        return ((self.whitener @ (sums / self.root[:, None] ** 2)).T @ self.whitener).T

    def by_covariance(self) -> Array:
        """The derivative in K of the logarithm of the product's integral."""
        return (jnp.outer(self.weights, self.weights) - self.whitener.T @ self.whitener) / 2


def _piece(size: int) -> int:
    """At most four pieces, since more would take longer to compile and gain nothing."""
    return max(_LEAST_PIECE, -(-size // 4))


def _inverse_factor(matrix: Array, piece: int) -> tuple[Array, Array, Array]:
    """The inverse of the Cholesky factor, the factor's diagonal, and the sum of squares of the rest of each row."""
    if len(matrix) <= piece:
        factor = cholesky(matrix)
        return triangular_inverse(factor), jnp.diag(factor), jnp.sum(jnp.tril(factor, -1) ** 2, axis=1)
    half = len(matrix) // 2
    top, top_pivot, top_squares = _inverse_factor(matrix[:half, :half], piece)
    below = matrix[half:, :half] @ top.T
    bottom, bottom_pivot, bottom_squares = _inverse_factor(matrix[half:, half:] - below @ below.T, piece)
    zeros = jnp.zeros((half, len(bottom)), matrix.dtype)
    return (
        jnp.block([[top, zeros], [-bottom @ (below @ top), bottom]]),
        jnp.concatenate([top_pivot, bottom_pivot]),
        jnp.concatenate([top_squares, bottom_squares + jnp.sum(below**2, axis=1)]),
    )


def posterior(covariance: Array, precision: Array, shift: Array) -> Factorised:
    root, matrix = balanced(covariance, precision)
    size = len(root)
    by_pieces = size <= _PIECES_UP_TO and matrix.dtype == jnp.float64
    inverse, pivot, squares = _inverse_factor(matrix, _piece(size) if by_pieces else size)
    whitener = inverse * root
    # As a product, not as the shift less a correction: with many trials those two would cancel.
    weights = (inverse @ (shift / root)) @ whitener
    # 1 - diag(B⁻¹), as terms that are each of the order of τ, so that a small τ loses no digits.
    explained = (root**2 * jnp.diag(covariance) - squares) / pivot**2
    explained -= jnp.sum(jnp.tril(inverse, -1) ** 2, axis=0)
    # Both forms are the mean. A likelihood multiplies its rounding error by τ, and the first form divides it by τ.
    mean = jnp.where(precision * jnp.diag(covariance) > _SHARP, (shift - weights) / root**2, covariance @ weights)
    return Factorised(mean, explained / root**2, weights, whitener, jnp.log(pivot).sum(), root)


def _by_halves(matrix: Array, piece: int, whole: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
    """A symmetric matrix's inverse by Schur complements, which are nearly all matrix products.

    `whole` inverts a piece. It also gives figures of the determinant, which add up over the pieces.
    """
    if len(matrix) <= piece:
        return whole(matrix)
    half = len(matrix) // 2
    top, first = _by_halves(matrix[:half, :half], piece, whole)
    regression = top @ matrix[:half, half:]
    bottom, second = _by_halves(matrix[half:, half:] - matrix[half:, :half] @ regression, piece, whole)
    corner = -regression @ bottom
    mirrored = corner.T
    return jnp.block([[top - regression @ mirrored, corner], [mirrored, bottom]]), first + second


def _definite(matrix: Array) -> tuple[Array, Array]:
    factor = cholesky(matrix)
    inverse = triangular_inverse(factor)
    return inverse.T @ inverse, jnp.log(jnp.diag(factor)).sum()


def _indefinite(matrix: Array) -> tuple[Array, Array]:
    inverse, log_det, sign = inverse_and_log_det(matrix)
    return inverse, jnp.stack([log_det / 2, (1 - sign) / 2])


def inverse_and_half_log_det(matrix: Array) -> tuple[Array, Array]:
    """For a well-conditioned positive definite matrix."""
    return _by_halves(matrix, 2 * _WHOLE, _definite)


class Moments(NamedTuple):
    """What a `Factorised` gives, where a negative τ leaves no Cholesky factor."""

    mean: Array
    variance: Array
    weights: Array
    inverse: Array  # of B
    root: Array  # √|τ|
    half_log_det: Array
    sign: Array  # of τ

    def solved(self, sums: Array) -> Array:
        """(I + τK)⁻¹ times (units, columns). K times that is the posterior's covariance times them."""
        return self.root[:, None] * (self.inverse @ (sums * (self.sign / self.root)[:, None]))

    def by_covariance(self) -> Array:
        return (jnp.outer(self.weights, self.weights) - self.root[:, None] * self.inverse * self.root) / 2


def signed_moments(covariance: Array, precision: Array, shift: Array) -> Moments:
    """B is then sign(τ) + √|τ| K √|τ|. Its `half_log_det` is NaN if the product is found to have no integral."""
    sign = jnp.where(precision < 0, -1, 1).astype(precision.dtype)
    root, matrix = balanced(covariance, sign * precision)
    inverse, (half_log_det, flips) = _by_halves(matrix + jnp.diag(sign - 1), _piece(len(root)), _indefinite)
    weights = root * (inverse @ (sign * shift / root))
    variance = sign * jnp.sum(covariance * inverse * root, axis=1) / root
    # The product has an integral if B has a negative eigenvalue for each negative τ. An odd excess shows in the
    # determinant's sign, and any but a very remote one in the variances.
    proper = ((flips + jnp.sum(sign < 0)) % 2 == 0) & jnp.all(variance >= 0)
    half_log_det += jnp.where(proper, 0, jnp.nan)
    return Moments(covariance @ weights, variance, weights, inverse, root, half_log_det, sign)


def kriged(covariance: Array, precision: Array, cross: Array, sums: Array, signed: bool) -> tuple[Array, Array]:
    """For other values, whose covariances with these are `cross`: the variance that the factors explain of each, and
    its mean if each column of `sums` were the shifts. A result that goes unused costs nothing.
    """
    if signed:
        found = signed_moments(covariance, precision, sums[:, 0])
        towards = cross * found.root
        return jnp.sum(towards @ found.inverse * towards, axis=1), cross @ found.solved(sums)
    root, lower = factorise(covariance, precision)
    explained = jnp.sum(solve_lower(lower, (cross * root).T) ** 2, axis=0)
    return explained, cross @ (root[:, None] * solve_factored(lower, sums / root[:, None]))
