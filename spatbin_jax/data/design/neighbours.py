"""Lists of neighbours: the files of INLA and GeoDa, tables of pairs, and libpysal's objects."""

import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import label
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.runtime.files import local_file

_OF_LISTS = (".gal", ".graph", ".adj")


class Neighbours(NamedTuple):
    labels: list[str]
    pairs: np.ndarray  # (pairs, 2) places among the labels, each pair once


def is_list_file(given: Any) -> bool:
    """By its suffix; or for INLA's files, which have none of their own, by a first line that is just their count."""
    if not isinstance(given, str | os.PathLike):
        return False
    with local_file(given).open("rb") as stream:
        return Path(given).suffix.lower() in _OF_LISTS or stream.readline(100).strip().isdigit()


def read_lists(path: Any) -> dict[str, list[str]]:
    """After a first line with their count, each area has its label, its number of neighbours, and their labels."""
    file = local_file(path)
    header, _, rest = file.read_text(encoding="utf-8-sig", errors="replace").strip().partition("\n")
    words, place, found = rest.split(), 0, {}
    try:
        # GeoDa's longer header is 0, the count, the layer and its key.
        count = int(header.split()[len(header.split()) > 1])
        while place < len(words):
            end = place + 2 + int(words[place + 1])
            if words[place] in found or not place + 2 <= end <= len(words):
                raise ValueError
            found[words[place]], place = words[place + 2 : end], end
    except (ValueError, IndexError):
        count = -1
    if count != len(found):
        raise InputError(
            f"{file.name} cannot be read as an INLA or GAL graph past its first {len(found):,} areas. After their "
            "count, each area needs its label, its number of neighbours and their labels, once. Export it again."
        )
    return found


def of_lists(lists: Mapping[Any, Any]) -> Neighbours:
    labels = list(map(label, lists))
    directed = [(one, label(other)) for one, others in zip(labels, lists.values(), strict=True) for other in others]
    if unknown := sorted({other for _, other in directed} - set(labels)):
        raise InputError(Message("`graph` has {} as a neighbour, but not as an area. Add its entry.", listing(unknown)))
    return _mended(labels, directed, both_ways=True)


def of_table(table: pd.DataFrame) -> Neighbours:
    """A row with one empty cell is an island. One whose weight is zero is no pair."""
    columns = Columns(table)
    named = [name for name in columns.names if name.casefold() in ("from", "to", "focal", "neighbor", "neighbour")]
    names = named if len(named) == 2 else columns.names
    if len(names) != 2:
        message = "A table for `graph` needs two columns, or two called from and to, and this has {}."
        raise InputError(Message(message, listing(columns.names)))
    rows = list(zip(*(columns.levels(name).astype(object) for name in names), strict=True))
    labels = sorted({one for row in rows for one in row if not pd.isna(one)})
    for name in columns.names:
        if name.casefold() in ("weight", "value") and name not in names:
            rows = [row for row, weight in zip(rows, columns.numbers(name, Message("`graph`")), strict=True) if weight]
            break
    return _mended(labels, [row for row in rows if not (pd.isna(row[0]) or pd.isna(row[1]))], both_ways=False)


def _mended(labels: list[str], directed: list[tuple[str, str]], both_ways: bool) -> Neighbours:
    """Unless it must list each pair `both_ways`, a graph may list every pair once."""
    counts = Counter(directed)
    others = [pair for pair in counts if pair[0] != pair[1]]
    one_way = [pair for pair in others if pair[::-1] not in counts]
    faults = {
        "are their own neighbours, which was left out": [one for one, other in counts if one == other],
        "are repeated, and were counted once": [" & ".join(pair) for pair in others if counts[pair] > 1],
        "are listed one way only, and were taken both ways": [" & ".join(pair) for pair in one_way]
        if both_ways or len(one_way) < len(others)
        else [],
    }
    for fault, found in faults.items():
        if found:
            warn(Message("In `graph`, these {}: {}.", fault, listing(found)), DataWarning)
    places = {one: place for place, one in enumerate(labels)}
    pairs = np.array([(places[one], places[other]) for one, other in others], np.int64).reshape(-1, 2)
    return Neighbours(labels, np.unique(np.sort(pairs), axis=0))
