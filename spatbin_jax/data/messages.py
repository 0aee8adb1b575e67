"""Phrases that point at rows, values and columns."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.errors import InputError, Message


def listing(items: Iterable[Any], limit: int = 5) -> str:
    """The first few items, with a count of the rest."""
    items = list(items)
    shown = ", ".join(_brief(item) for item in items[:limit])
    return shown + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def _brief(item: Any) -> str:
    if isinstance(item, str):
        return repr(str(item) if len(item) <= 60 else item[:57] + "...")
    return f"{item:.10g}" if isinstance(item, float) else str(item)


def shortened(formula: str) -> str:
    """A formula, or part of one, with its middle left out if it would bury the rest of a message."""
    return formula if len(formula) <= 120 else f"{formula[:75]} ... {formula[-40:]}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def which_rows(index: pd.Index, bad: np.ndarray, kept: np.ndarray | None = None) -> str:
    """Name the rows where `bad` holds. With `kept`, `bad` covers only those rows of the table."""
    found = np.flatnonzero(bad) if kept is None else np.flatnonzero(kept)[bad]
    noun = "row" if len(found) == 1 else "rows"
    if index.equals(pd.RangeIndex(len(index))):
        return f"data {noun} {listing(found + 1)} (counting from 1)"
    return f"the {noun} labelled {listing(index[found])}"


def no_such_column(name: str, columns: Iterable[str], role: str) -> InputError:
    """The error for a column that is not there, with the nearest name that is."""
    columns = list(columns)
    folded = {column.casefold(): column for column in columns}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    hint = f"Did you mean {folded[near[0]]!r}?" if near else f"The columns are {listing(columns, 20)}."
    return InputError(Message("The data have no column {!r}, which {} names. {}", shortened(name), role, hint))
