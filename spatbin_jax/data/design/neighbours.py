"""Areas' labels and their pairs, from lists of neighbours or from two columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import label
from spatbin_jax.errors import DataWarning, InputError, Message, warn

# A graph is refused only if it is past both: its pairs, and an average area's neighbours. Its factor is then dense.
_MANY_PAIRS, _MANY_NEIGHBOURS = 2_000_000, 1000


class Neighbours(NamedTuple):
    labels: list[str]
    pairs: np.ndarray  # (pairs, 2) places among the labels, each pair once
    lists_islands: bool = True  # a table of pairs need not


def refuse_if_dense(pairs: int, areas: int) -> None:
    if pairs > _MANY_PAIRS and 2 * pairs > _MANY_NEIGHBOURS * areas:
        message = (
            "`graph` has over {:,} pairs, with over {:,} neighbours for an average area. List only the areas that "
            "touch or are nearest. For dependence that falls with distance, give their centres as `coords` and use "
            "the field."
        )
        raise InputError(Message(message, _MANY_PAIRS, _MANY_NEIGHBOURS))


def of_lists(lists: Mapping[Any, Any]) -> Neighbours:
    lists = {area: others if pd.api.types.is_list_like(others) else [others] for area, others in lists.items()}
    refuse_if_dense(sum(map(len, lists.values())) // 2, len(lists))
    labels = list(map(label, lists))
    places = {area: place for place, area in enumerate(labels)}
    directed = []
    for area, others in zip(labels, lists.values(), strict=True):
        names = [label(other) for other in others if other is not None]
        # spdep writes 0 for an area with no neighbour.
        if names != ["0"] or "0" in places:
            directed += [(area, other) for other in names]
    if unknown := sorted({other for _, other in directed} - set(labels)):
        raise InputError(Message("`graph` has {} as a neighbour, but not as an area. Add its entry.", listing(unknown)))
    pairs = np.array([(places[one], places[other]) for one, other in directed], np.int64).reshape(-1, 2)
    return Neighbours(labels, undirected(labels, pairs, both_ways=True))


def of_pairs(ends: np.ndarray, weights: np.ndarray | None, used: list[str]) -> Neighbours:
    """From (rows, 2) labels. A row with one empty cell is an island. One whose weight is zero is no pair."""
    zero = ends[:, 1] == "0"
    # An area that spdep pairs with 0 has no other pair.
    if zero.any() and "0" not in used:
        others = set(ends[~zero].ravel())
        if others.isdisjoint(["0", *ends[zero, 0]]):
            ends = np.column_stack([ends[:, 0], np.where(zero, "", ends[:, 1])])
    labels = sorted(set(pd.unique(ends.ravel())) - {""})
    pairs = pd.Index(labels, dtype=object).get_indexer(pd.Index(ends.ravel(), dtype=object)).reshape(-1, 2)
    listed = (pairs >= 0).all(axis=1)
    if weights is not None:
        listed &= weights != 0
        warn_of_weights(weights[listed])
    return Neighbours(labels, undirected(labels, pairs[listed], both_ways=False), lists_islands=False)


def warn_of_weights(nonzero: np.ndarray) -> None:
    if len(others := pd.unique(nonzero[nonzero != 1])):
        message = (
            "`graph` has weights other than 0 and 1, such as {}. They are ignored: every pair whose weight is not 0 "
            "is a pair of neighbours, and all count alike."
        )
        warn(Message(message, listing(others[:3].tolist())), DataWarning)


def undirected(labels: list[str], directed: np.ndarray, both_ways: bool) -> np.ndarray:
    """Each pair once. Unless it must list each pair `both_ways`, a graph may list every pair once."""
    size = len(labels)
    keys, counts = np.unique(directed[:, 0].astype(np.int64) * size + directed[:, 1], return_counts=True)
    one, other = np.divmod(keys, size)
    own = one == other
    once, shared, ways = np.unique(
        np.minimum(one, other) * size + np.maximum(one, other), return_inverse=True, return_counts=True
    )
    pairs = np.column_stack(np.divmod(once, size))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    refuse_if_dense(len(pairs), size)
    faults = {
        "are their own neighbours, which was left out": own,
        "are repeated, and were counted once": ~own & (counts > 1),
    }
    if both_ways or (ways > 1).any():
        faults["are listed one way only, and were taken both ways"] = ~own & (ways[shared] == 1)
    for fault, where in faults.items():
        if where.any():
            ends = zip(one[where], other[where], strict=True)
            named = listing(labels[a] if a == b else f"{labels[a]} & {labels[b]}" for a, b in ends)
            warn(Message("In `graph`, these {}: {}.", fault, named), DataWarning)
    return pairs
