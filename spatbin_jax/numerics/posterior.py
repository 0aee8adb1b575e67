"""A centred normal of covariance K, times factors exp(νf - τf²/2). K need not be invertible."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spatbin_jax.numerics.lapack import cholesky, solve_lower

_WHOLE = 256

# LAPACK runs far below its peak on small matrices, so they are inverted from pieces of this size, by products.
_PIECE = 32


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

    def by_covariance(self) -> Array:
        """The derivative in K of the logarithm of the product's integral."""
        return (jnp.outer(self.weights, self.weights) - self.whitener.T @ self.whitener) / 2


def posterior(covariance: Array, precision: Array, shift: Array) -> Factorised:
    root, factor = factorise(covariance, precision)
    inverse, pivot = triangular_inverse(factor), jnp.diag(factor)
    whitener = inverse * root
    # As a product, not as the shift less a correction: with many trials those two would cancel.
    weights = (inverse @ (shift / root)) @ whitener
    # 1 - diag(B⁻¹), as terms that are each of the order of τ, so that a small τ loses no digits.
    explained = (root**2 * jnp.diag(covariance) - jnp.sum(jnp.tril(factor, -1) ** 2, axis=1)) / pivot**2
    explained -= jnp.sum(jnp.tril(inverse, -1) ** 2, axis=0)
    return Factorised(covariance @ weights, explained / root**2, weights, whitener, jnp.log(pivot).sum())


def inverse_and_half_log_det(matrix: Array, piece: int = 2 * _WHOLE) -> tuple[Array, Array]:
    """For a well-conditioned positive definite matrix, by Schur complements: nearly all matrix products."""
    if len(matrix) <= piece:
        factor = cholesky(matrix)
        inverse = triangular_inverse(factor)
        return inverse.T @ inverse, jnp.log(jnp.diag(factor)).sum()
    half = len(matrix) // 2
    top, first = inverse_and_half_log_det(matrix[:half, :half], piece)
    regression = top @ matrix[:half, half:]
    bottom, second = inverse_and_half_log_det(matrix[half:, half:] - matrix[half:, :half] @ regression, piece)
    corner = -regression @ bottom
    mirrored = corner.T
    return jnp.block([[top - regression @ mirrored, corner], [mirrored, bottom]]), first + second


class Moments(NamedTuple):
    """A `Factorised` that holds (K + 1/τ)⁻¹ itself, which is the quicker way for the small matrices of blocks."""

    mean: Array
    variance: Array
    weights: Array
    inverse: Array  # of B
    root: Array  # √τ
    half_log_det: Array

    def by_covariance(self) -> Array:
        return (jnp.outer(self.weights, self.weights) - self.root[:, None] * self.inverse * self.root) / 2


def moments(covariance: Array, precision: Array, shift: Array) -> Moments | Factorised:
    """What expectation propagation needs of the posterior, by the quicker way for this size."""
    if not _PIECE < len(precision) <= 4 * _PIECE or covariance.dtype != jnp.float64:
        return posterior(covariance, precision, shift)
    root, matrix = balanced(covariance, precision)
    inverse, half_log_det = inverse_and_half_log_det(matrix, _PIECE)
    weights = root * (inverse @ (shift / root))
    variance = jnp.sum(covariance * inverse * root, axis=1) / root
    return Moments(covariance @ weights, variance, weights, inverse, root, half_log_det)
