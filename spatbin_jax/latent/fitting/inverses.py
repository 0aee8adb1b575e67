"""Inverses of the penalised coefficients' curvature, which may have thousands of rows."""

import numpy as np
from jax import Array
from scipy import linalg

from spatbin_jax.numerics.posterior import inverse_and_half_log_det
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import dense_bucket

# From this size the device, with all its threads, repays compiling for it.
_ON_DEVICE_FROM = 600


@quick_jit
def _on_device(matrix: Array) -> tuple[Array, Array]:
    return inverse_and_half_log_det(matrix)


def inverted(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse, and half the log-determinant. Both are NaN unless the matrix is positive definite."""
    size = len(matrix)
    if size == 0:  # which LAPACK refuses
        return matrix, 0.0
    if size >= _ON_DEVICE_FROM:
        padded = np.eye(dense_bucket(size))
        padded[:size, :size] = matrix
        inverse, half_log_det = _on_device(padded)
        return np.asarray(inverse)[:size, :size], float(half_log_det)
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.full_like(matrix, np.nan), np.nan
    half = linalg.lapack.dpotri(factor, lower=True)[0]
    return half + np.tril(half, -1).T, float(np.log(np.diag(factor)).sum())
