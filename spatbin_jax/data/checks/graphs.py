"""Comparing a graph, from whatever source, with the labels in the data."""

import difflib
from collections import defaultdict

import numpy as np

from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.spellings import folded
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.geometry.graphs import Graph

TOTALS = frozenset({"total", "totals", "total:", "grand total", "subtotal", "sum", "all", "all areas", "overall"})
# A table of pairs cannot show islands. If more than this share of the labels are not in it, it is the wrong table.
_MOST_ISLANDS = 0.2
# On a small map, one area may well touch all the others.
_SMALL_MAP = 12
_NEARLY_ALL = 0.9


def compare_with_data(graph: Graph, labels: list[str], column: str, used: list[str]) -> None:
    """`labels` are the graph's, and `used` are those in the data's `column`."""
    check_matched(column, used, labels)
    if not len(graph.pairs):
        raise InputError(Message("No two areas in `graph` are neighbours. Check it, or write (1 | {}).", column))
    if _first_number(labels) == 0 and "0" not in used:
        message = (
            "`graph` numbers its areas from 0, and {!r} has no 0. If the data count from 1, each row has been matched "
            "to the wrong area: subtract 1 from their labels."
        )
        warn(Message(message, column), DataWarning)
    names, spellings = np.array(labels, object), defaultdict(list)
    for one in labels:
        spellings[loosely(one)].append(one)
    surveyed = set(used)
    part_has_data = np.bincount(graph.parts, [one in surveyed for one in labels])[graph.parts] > 0
    touches_all = np.bincount(graph.pairs.ravel(), minlength=graph.size) == graph.size - 1
    faults = {
        "differ only in case, spaces, full stops or leading zeros, and were kept apart. Merge any that are one": [
            one for alike in spellings.values() if len(alike) > 1 for one in alike
        ],
        "look like sums, and were taken for areas. Remove any such row": [
            one for one in labels if one.casefold() in TOTALS
        ],
        "have no data, and are joined to no area that has. Check that they are areas": list(
            names[~part_has_data & ~graph.islands]
        ),
        "are neighbours of every other area. List only the pairs that touch": list(
            names[touches_all & (graph.size > _SMALL_MAP)]
        ),
    }
    for fault, areas in faults.items():
        if areas:
            warn(Message("In `graph`, {} {}.", listing(areas), fault), DataWarning)


def warn_of_strays(graph: Graph, labels: list[str], used: list[str]) -> None:
    """Any text in a table of pairs becomes an area: a footnote, a misspelt label, or a list that was not cut up."""
    if _first_number(labels) is not None:
        return
    has_data = np.isin(labels, used)
    degrees = np.bincount(graph.pairs.ravel(), minlength=graph.size)
    # Where most areas have no data, one more on the map's edge is no surprise.
    ends_stand_out = has_data.mean() > _NEARLY_ALL or not has_data[graph.pairs].all(axis=1).any()
    if (strays := ~has_data & (degrees <= ends_stand_out)).any():
        message = "In `graph`, {} have no data and at most one neighbour. Check that they are areas."
        warn(Message(message, _with_nearest(list(np.array(labels, object)[strays]), used)), DataWarning)


def loosely(text: str) -> str:
    return folded(text.lstrip("0"))


def _first_number(labels: list[str]) -> int | None:
    """0 or 1, if the labels count up from it."""
    return next((first for first in (0, 1) if set(labels) == set(map(str, range(first, first + len(labels))))), None)


def _are_one_off(unknown: list[str], used: list[str], labels: list[str]) -> bool:
    """Whether the data count from 1 and the graph from 0, or the reverse."""
    first = _first_number(labels)
    if first is None or unknown != [str(len(labels)) if first == 0 else "0"]:
        return False
    return ("0" if first == 0 else str(len(labels))) not in used


def _with_nearest(unknown: list[str], labels: list[str]) -> str:
    loose, said = {loosely(one): one for one in labels}, []
    for one in unknown[:5]:
        near = difflib.get_close_matches(loosely(one), loose, n=1)
        said.append(listing([one]) + (f" (nearest: {listing([loose[near[0]]])})" if near else ""))
    return ", ".join(said) + f" and {len(unknown) - 5:,} more" * (len(unknown) > 5)


def check_matched(column: str, used: list[str], labels: list[str]) -> None:
    if not (unknown := sorted(set(used) - set(labels))):
        return
    remedy = f"Its areas are {listing(labels)}. Correct the labels, or add those areas."
    if {one.lstrip("0") for one in unknown} & {one.lstrip("0") for one in labels}:
        remedy = (
            "The codes on one side have lost their leading zeros, as happens when they are read as numbers. "
            "Read them as text, or pad them with zeros."
        )
    elif len(used) > 1 and _are_one_off(unknown, used, labels):
        remedy = "One side seems to count from 0 and the other from 1. Number them alike."
    raise InputError(
        Message("{!r} has labels that match no area of `graph`: {}. {}", column, _with_nearest(unknown, labels), remedy)
    )


def unlisted_islands(column: str, used: list[str], labels: list[str]) -> list[str]:
    """The labels that a table of pairs lacks, unless they look like mistakes."""
    unknown = sorted(set(used) - set(labels))
    misspelt = set(map(loosely, unknown)) & set(map(loosely, labels))
    if len(unknown) > _MOST_ISLANDS * len(used) or misspelt or _are_one_off(unknown, used, labels):
        return []
    if unknown:
        message = (
            "{!r} has labels that are in no pair of `graph`, and were taken for islands: {}. If that is right, give "
            "each a row whose other cell is empty."
        )
        warn(Message(message, column, _with_nearest(unknown, labels)), DataWarning)
    return unknown
