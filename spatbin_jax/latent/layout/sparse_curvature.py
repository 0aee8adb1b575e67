"""The information in the coefficients of a sparse design, which the kernels would have to treat as dense."""

import numpy as np
from scipy import sparse

from spatbin_jax.latent.layout.blocks import Blocks


def _add_between_units(information: np.ndarray, whiten: np.ndarray, sums: sparse.csr_array) -> None:
    """Add the sum over blocks of (W S)ᵀ(W S). If a block touches few columns of S, only those are multiplied."""
    (count, _, size), columns = whiten.shape, sums.shape[1]
    row, column = (found := sums.tocoo()).coords
    touched = np.zeros((count, columns), bool)
    touched[row // size, column] = True
    place, width = np.cumsum(touched, axis=1) - 1, touched.sum(axis=1).max()
    if width > 2 * size:
        flat = (whiten @ sums.toarray().reshape(count, size, columns)).reshape(-1, columns)
        information += flat.T @ flat
        return
    packed = np.zeros((count * size, width))
    packed[row, place[row // size, column]] = found.data
    whitened = whiten @ packed.reshape(count, size, width)
    # The places that a block leaves empty hold zeros, so it does not matter which columns they are added to.
    names = np.argsort(~touched, axis=1, kind="stable")[:, :width]
    for own, product in zip(names, whitened.transpose(0, 2, 1) @ whitened, strict=True):
        information[own[:, None], own] += product


def add_sparse_information(
    information: np.ndarray,
    blocks: Blocks,
    rows: np.ndarray,
    weights: np.ndarray,
    X: sparse.csr_array,
    precision: np.ndarray,
    whiten: np.ndarray,
) -> None:
    """Add what `kernels.block_curvatures` sums, for the blocks at `rows`. The total is large, so it changes in place.

    `precision` is by block and entry. `whiten` turns a block's weighted sums by unit into the independent parts of its
    own units.
    """
    entries, (count, _, size) = blocks.entries_in(rows), whiten.shape
    places = np.arange(entries.shape[1]) if blocks.places is None else blocks.places[rows]
    seen = entries >= 0
    units = (size * np.arange(count)[:, None] + places)[seen]
    strength, design = blocks.data.times[entries[seen]] * precision[seen], X[entries[seen]]
    sums = sparse.csr_array((strength, (units, np.arange(len(units)))), shape=(count * size, len(units))) @ design

    _add_between_units(information, whiten * np.sqrt(weights)[:, None, None], sums)
    if blocks.places is None:
        return
    # Differences between the entries of one unit owe nothing to the field.
    own = units % size >= blocks.near.units
    totals, scale = np.bincount(units, strength)[units[own]], np.sqrt(strength * weights[units // size])[own]
    means = sparse.diags_array(1 / np.maximum(totals, 1e-300)) @ sums[units[own]]
    within = sparse.diags_array(scale) @ (design[own] - means)
    information += (within.T @ within).toarray()
