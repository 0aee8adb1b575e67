"""Keeping labels as they were typed, where a reader would take them for numbers."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from spatbin_jax.data.reading.cells import label, written_number

# The names of the columns of labels, or a function that picks them from a file's names.
Labels: TypeAlias = Collection[str] | Callable[[list[str]], Collection[str]]

# Keys of a frame's `attrs`, by which a reader tells a later fit what the columns' types cannot.
TYPED = "spatbin_typed"  # by column of labels that read as numbers: its decimal mark
MERGED = "spatbin_merged"  # by column of numbers: two cells that were typed differently and are one number

# Programs add .0 to whole numbers in a column that has a gap.
_WHOLE = re.compile(r"(0|-?[1-9]\d*)(\.0)?")


def chosen(labels: Labels | None, names: Iterable[object]) -> set[str]:
    """Those of a file's columns that hold labels. As in a formula, a name may be in another case."""
    held = list(map(label, names))
    asked = labels(held) if callable(labels) else labels or ()
    wanted = set(map(label, [asked] if isinstance(asked, str) else asked))
    folded = {name.casefold() for name in wanted.difference(held) if len(name) > 2}
    return {name for name in held if name in wanted or name.casefold() in folded}


def with_labels_as_typed(
    columns: Mapping[int, pd.Series],
    names: list[str],
    labels: Labels | None,
    cells: Callable[[list[int]], pd.DataFrame],
) -> tuple[dict[int, pd.Series], dict[str, dict[str, object]]]:
    """The columns, with text again for labels that became numbers; and the `attrs` for their frame.

    `cells` gives the columns at these positions as they are in the file. If `labels` is None, nobody has said yet
    which columns hold them. All then stay numbers, and a note is made of any in which distinct cells became equal.
    """
    numeric = [i for i, column in columns.items() if column.dtype.kind in "iuf" and column.notna().any()]
    if labels is None:
        places = [i for i in numeric if not columns[i].dropna().is_unique]
    else:
        wanted = chosen(labels, names)
        places = [i for i in numeric if names[i] in wanted]
    kept = dict(columns)
    if not places:
        return kept, {}
    notes: dict[str, object] = {}
    written = cells(places)
    for i in places:
        present = written[i].where(columns[i].notna())
        first = present.dropna().drop_duplicates()
        numbers = columns[i][first.index]
        if labels is None:
            if pair := _merged_pair(first, numbers):
                notes[names[i]] = pair
            continue
        spellings = dict(zip(map(label, first.tolist()), numbers.tolist(), strict=True))
        notes[names[i]] = _decimal_mark(spellings)
        if not _are_plain_integers(spellings):
            kept[i] = present.map(label, na_action="ignore").astype(object)
    return kept, {MERGED if labels is None else TYPED: notes} if notes else {}


def with_short_decimals(table: pd.DataFrame, labels: Labels | None) -> pd.DataFrame:
    """For files that store numbers: in single precision, the label 1.1 would read 1.100000023841858."""
    wanted = chosen(labels, table.columns)
    for i, name in enumerate(table.columns):
        if label(name) in wanted and (column := table.iloc[:, i]).dtype == np.float32:
            table.isetitem(i, column.map(shortest_single))
    return table


def shortest_single(number: float) -> float:
    """The decimal that was typed, if single precision has stored it as this number."""
    if abs(number) < 2**24 and float(np.float32(number)) == number:
        return float(str(np.float32(number)))
    return number


def _merged_pair(cells: pd.Series, numbers: pd.Series) -> list[str]:
    repeated = numbers.duplicated(keep=False)
    seen: dict[float, str] = {}
    for text, number in zip(map(label, cells[repeated]), numbers[repeated], strict=True):
        if seen.setdefault(number, text) != text:
            return [seen[number], text]
    return []


def _are_plain_integers(spellings: Mapping[str, float]) -> bool:
    """Whether the numbers say all that the cells did, so that the column may stay as it is."""
    distinct = len(set(spellings.values())) == len(spellings)
    return distinct and all(
        (found := _WHOLE.fullmatch(text)) and found[1] == label(number) for text, number in spellings.items()
    )


def _decimal_mark(spellings: Mapping[str, float]) -> str:
    for text, number in spellings.items():
        with_point = written_number(text, ".")
        if with_point is None or not math.isclose(with_point, number):
            return ","
    return "."
