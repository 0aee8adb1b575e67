"""The triangle of a tall matrix's QR factorisation, which is all that checks of rank and changes of basis need."""

import numpy as np

_CHUNK = 8192
_WIDE = 16
# Cross-products square the condition number. Up to this one of theirs, ten digits are left.
_WELL_CONDITIONED = 1e6


def triangle(X: np.ndarray) -> np.ndarray:
    """Upper triangular R with RᵀR = XᵀX. The signs of its rows are arbitrary."""
    if X.shape[1] > _WIDE and (quick := _from_cross_products(X)) is not None:
        return quick
    # In chunks that fit the cache, and without a copy of X.
    pieces = [np.linalg.qr(X[i : i + _CHUNK], mode="r") for i in range(0, len(X), _CHUNK)]
    return np.asarray(np.linalg.qr(np.vstack(pieces), mode="r"))


def _from_cross_products(X: np.ndarray) -> np.ndarray | None:
    """Several times quicker for many columns, as a factor of many levels has. None where it would lose accuracy."""
    with np.errstate(all="ignore"):
        products = X.T @ X
    lengths = np.sqrt(np.diag(products))
    if not np.all((lengths > 1e-100) & (lengths < 1e100)):
        return None
    scaled = products / np.outer(lengths, lengths)
    values = np.linalg.eigvalsh(scaled)
    return np.linalg.cholesky(scaled).T * lengths if values[0] * _WELL_CONDITIONED > values[-1] else None
