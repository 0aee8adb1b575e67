"""The observed sites from which groups of new sites are predicted."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatbin_jax.geometry.distances import clusters, evenly
from spatbin_jax.quotas import usable_cores


def neighbourhoods(known: np.ndarray, new: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(group of new sites, the `size` known sites nearest to that group), covering every new site once.

    A group is the new sites whose nearest known site is in one cluster, of at most a third of `size`.
    """
    tree = KDTree(known)
    home = clusters(known, -(-3 * len(known) // size))[tree.query(new, workers=usable_cores())[1]]
    order = np.argsort(home, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(home[order])) + 1):
        probes = new[group[evenly(len(group), 64)]]
        around = tree.query(probes.mean(axis=0), k=min(2 * size, len(known)))[1]
        candidates = np.union1d(around, tree.query(probes, k=16)[1])
        yield group, candidates[np.argsort(cdist(probes, known[candidates]).min(axis=0), kind="stable")[:size]]
