"""A graph as a square matrix, with or without its areas' labels."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.data.design.neighbours import Neighbours, refuse_if_dense, undirected, warn_of_weights
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import YES_NO, written_number
from spatbin_jax.errors import DataWarning, InputError, Message, warn

_NUMBERED = re.compile(r"(\D*)(\d+)")
_REMEDY = "Put the areas' labels on its rows and columns."


def as_weights(cells: np.ndarray, empty: float) -> np.ndarray | None:
    """The cells as numbers, or None if any is neither a number nor a yes or no."""
    codes, texts = pd.factorize(cells.ravel())
    numbers = [
        YES_NO.get(text.lower(), written_number(text.replace(",", "."), ".")) if text else empty for text in texts
    ]
    return None if None in numbers else np.array(numbers, float)[codes].reshape(cells.shape)


def is_adjacency(values: np.ndarray) -> bool:
    """A table of a few numbered pairs may be square too, but has neither a diagonal of zeros nor only 0 and 1."""
    square = values.ndim == 2 and len(values) == values.shape[1] > 2 and values.dtype.kind in "biuf"
    return square and (not np.nan_to_num(values.diagonal()).any() or bool(((values == 0) | (values == 1)).all()))


def of_cells(cells: np.ndarray, used: list[str]) -> Neighbours | None:
    """None unless the cells are a matrix, perhaps with labels along its top, its left or both."""
    for top, left in ((1, 1), (1, 0), (0, 1), (0, 0)):
        body = cells[top:, left:]
        if len(body) != body.shape[1] or len(body) < 3:
            continue
        columns, rows = list(cells[0, left:]) * top, list(cells[top:, 0]) * left
        if any(len(set(names) - {""}) < len(names) for names in (rows, columns)):
            continue
        # In a matrix of distances with no labels, the first row and column are distinct too.
        if top and left and cells[0, 0] == "0":
            continue
        if (values := as_weights(body, empty=0)) is not None and is_adjacency(values):
            if set(rows) == set(columns) and rows:
                values = values[:, pd.Index(columns).get_indexer(pd.Index(rows))]
            return of_matrix(values, _labels(rows, columns, used), used)
    return None


def _labels(rows: list[str], columns: list[str], used: list[str]) -> list[str] | None:
    """The side that names the data's areas. A program's own names, such as V1 and V2, are no labels."""
    sides = [names for names in (rows, columns) if names and (set(used) <= set(names) or not _are_defaults(names))]
    if len(sides) == 2 and set(rows) != set(columns) and not set(rows).isdisjoint(columns):
        # R writes a column's name with a full stop for a space or a mark.
        plain = [[re.sub(r"\W", ".", name).removeprefix("X") for name in names] for names in sides]
        if plain[0] != plain[1]:
            message = "The rows and columns of `graph` must have the same labels, but only one side has {}."
            raise InputError(Message(message, listing(sorted(set(rows) ^ set(columns)))))
    return max(sides, key=lambda names: len(set(names) & set(used)), default=None)


def _are_defaults(names: list[str]) -> bool:
    return names in ([f"V{place + 1}" for place in range(len(names))], [str(place) for place in range(len(names))])


def of_matrix(values: Any, labels: list[str] | None, used: list[str]) -> Neighbours:
    if values.shape[0] != values.shape[-1]:
        raise InputError(Message("A matrix for `graph` must be square, and this has shape {}.", values.shape))
    if not sparse.issparse(values):
        refuse_if_dense((np.count_nonzero(values == values) - np.sum(values == 0) - len(values)) // 2, len(values))
    matrix = sparse.coo_array(values, dtype=float)
    listed = np.nan_to_num(matrix.data) != 0
    labels = labels or _by_position(matrix.shape[0], used)
    warn_of_weights(matrix.data[listed])
    directed = np.column_stack([matrix.row, matrix.col])[listed]
    return Neighbours(labels, undirected(labels, directed, both_ways=False))


def _by_position(size: int, used: list[str]) -> list[str]:
    """Labels for a matrix that has none: the data's, by their numbers or else in the order in which they come."""
    matches = [match for one in used if (match := _NUMBERED.fullmatch(one))]
    prefixes = {match[1] for match in matches}
    by_number = {int(match[2]): match[0] for match in matches}
    first = int(0 not in by_number)
    if len(by_number) == len(used) and len(prefixes) == 1 and max(by_number) < first + size:
        prefix = prefixes.pop()
        digits = min(len(match[2]) for match in matches)
        labels = [by_number.get(number, f"{prefix}{number:0{digits}}") for number in range(first, first + size)]
        # Plain numbers leave no choice once they include 0 or the size.
        if not prefix and (0 in by_number or size in by_number):
            return labels
    elif len(used) == size:
        labels = used
    else:
        message = "`graph` is a matrix of {:,} areas with no labels, and the data have {:,} areas. " + _REMEDY
        raise InputError(Message(message, size, len(used)))
    message = "`graph` is a matrix with no labels, so its rows were taken to be, in order, {}. " + _REMEDY
    warn(Message(message, listing(labels)), DataWarning)
    return labels
