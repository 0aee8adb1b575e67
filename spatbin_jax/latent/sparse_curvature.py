"""The information in the coefficients of a sparse design, which the kernels would have to treat as dense."""

import numpy as np
from scipy import sparse

from spatbin_jax.latent.blocks import Blocks


def sparse_information(
    blocks: Blocks,
    rows: np.ndarray,
    weights: np.ndarray,
    X: sparse.csr_array,
    precision: np.ndarray,
    whiten: np.ndarray,
) -> np.ndarray:
    """What `kernels.block_curvatures` sums, for the blocks at `rows`.

    `precision` is by block and entry. `whiten` turns a block's weighted sums by unit into the independent parts of its
    own units.
    """
    entries, (count, _, size) = blocks.entries_in(rows), whiten.shape
    places = np.arange(entries.shape[1]) if blocks.places is None else blocks.places[rows]
    seen = entries >= 0
    units = (size * np.arange(count)[:, None] + places)[seen]
    strength, design = blocks.data.times[entries[seen]] * precision[seen], X[entries[seen]]
    sums = sparse.csr_array((strength, (units, np.arange(len(units)))), shape=(count * size, len(units))) @ design

    between = (whiten * np.sqrt(weights)[:, None, None]) @ sums.toarray().reshape(count, size, -1)
    flat = between.reshape(-1, X.shape[1])
    if blocks.places is None:
        return flat.T @ flat
    # Differences between the entries of one unit owe nothing to the field.
    own = units % size >= blocks.near.units
    totals, scale = np.bincount(units, strength)[units[own]], np.sqrt(strength * weights[units // size])[own]
    means = sparse.diags_array(1 / np.maximum(totals, 1e-300)) @ sums[units[own]]
    within = sparse.diags_array(scale) @ (design[own] - means)
    return flat.T @ flat + (within.T @ within).toarray()
