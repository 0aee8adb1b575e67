"""What text files and spreadsheets share: finding the header, and giving columns their types."""

import datetime
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.reading.cells import (
    GAPS,
    GAPS_AMONG_NUMBERS,
    distinct,
    label,
    looks_numeric,
    spread,
    written_number,
)
from spatbin_jax.data.reading.labels import Labels, with_labels_as_typed
from spatbin_jax.data.reading.missing_codes import with_words_kept, without_codes
from spatbin_jax.errors import InputError, Message

# Identifiers made of digits, which reading as a number would alter.
CODE = r"(?:0\d+|\d{16,})"
_NO_DATE = GAPS | GAPS_AMONG_NUMBERS


def find_header(rows: Sequence[Sequence[Any]], name: str, header_row: int | None) -> int:
    """The position of the column names among the first rows, below any title and notes."""
    if header_row is not None:
        if not isinstance(header_row, int) or not 1 <= header_row <= len(rows):
            raise InputError(Message("`header_row` must be a row of {}, from 1 to {}.", name, len(rows)))
        return header_row - 1
    filled = {i: [text for text in map(label, row) if text.lower() not in GAPS] for i, row in enumerate(rows)}
    filled = {i: cells for i, cells in filled.items() if cells}
    if not filled:
        raise InputError(f"{name} is empty.")
    widest = max(map(len, filled.values()))
    wide = [i for i, cells in filled.items() if len(cells) > widest / 2]
    first_numbers = next((i for i in wide[1:] if any(map(looks_numeric, filled[i]))), 0)
    header = wide[0]
    # A wide title gives way to a row of distinct words that is as wide and still above the numbers.
    for i in wide[1:]:
        if i < first_numbers and len(set(filled[i])) >= len(filled[header]):
            header = i
    if all(map(looks_numeric, filled[header])):
        raise InputError(f"{name} starts with numbers, not column names. Add a header row.")
    return header


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], list[str]]:
    """The decimal marks that some cell clearly uses, and the cells such as 1.234 whose mark may group thousands."""
    proven, doubtful = set(), []
    for text in cells:
        if ("." in text or "," in text) and any(map(str.isdigit, text)):
            marks = [mark for mark in ".," if written_number(text, mark) is not None]
            if len(marks) == 1:
                proven.add(marks[0])
            elif marks:
                doubtful.append(text)
    return proven, doubtful


def column_name(cell: Any) -> str:
    return " ".join(label(cell).split())


def tidy(
    body: pd.DataFrame,
    header: Sequence[Any],
    decimal: str | None,
    used: Container[str] | None,
    missing: frozenset[str] | None,
    labels: Labels | None,
    cells: Callable[[list[int]], pd.DataFrame],
) -> pd.DataFrame:
    """Name and type the columns, and drop blank rows and the blank columns that have no name.

    `cells` gives the body's columns at these positions as they are in the file, with no text turned to numbers.
    """
    names, columns = list(map(column_name, header)), {}
    for i, name in enumerate(names):
        convert = _typed if used is None or name in used else _carried
        if missing is None:
            columns[i] = convert(body.iloc[:, i], decimal)
        else:
            written = without_codes(body.iloc[:, i], missing)
            # A code with a decimal comma is recognised only once it is a number.
            columns[i] = with_words_kept(written, without_codes(convert(written, decimal), missing))
    columns, notes = with_labels_as_typed(columns, names, labels, cells)
    columns = {i: column for i, column in columns.items() if names[i] or column.notna().any()}
    table = pd.DataFrame(columns, copy=False)
    table.columns = pd.Index([names[i] or f"Unnamed: {i}" for i in columns])
    if all(column.hasnans for column in columns.values()):
        table = table.dropna(how="all").reset_index(drop=True)
    table.attrs.update(notes)
    return table


def as_dates(column: pd.Series) -> pd.Series | None:
    """A column of Python's dates, with any gaps, in a type for dates. None for any other column."""
    if column.dtype != object:
        return None
    dates: list[datetime.date | None] = []
    for cell in column:
        if isinstance(cell, datetime.date) and cell is not pd.NaT:
            dates.append(cell)
        elif cell is None or cell is pd.NaT or (isinstance(cell, str | float) and label(cell).lower() in _NO_DATE):
            dates.append(None)
        else:
            return None
    if not any(dates):
        return None
    # Days with no time of day get a type without one, so that as levels they read 2020-01-02, as they do in a CSV file.
    timed = any(isinstance(date, datetime.datetime) for date in dates)
    return pd.Series(dates, index=column.index, dtype="datetime64[us]" if timed else "date32[pyarrow]")


def _carried(column: pd.Series, decimal: str | None) -> pd.Series:
    """A column that is only passed on: codes stay text, and whole numbers gain no decimals from a gap."""
    if column.dtype.kind == "O":
        cells = column.map(label, na_action="ignore").astype("string")
        if cells.str.fullmatch(CODE).any():
            return cells
    column = _typed(column, decimal)
    integral = column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53) | column.isna()).all()
    return column.astype("Int64") if integral else column


def _typed(column: pd.Series, decimal: str | None) -> pd.Series:
    if column.dtype.kind in "biufmM" or _is_tidy_text(column):
        return column
    if (dates := as_dates(column)) is not None:
        return dates
    codes, labels = distinct(column)
    # A spreadsheet's true numbers have been turned to labels with a point, whatever its text cells use.
    if column.dtype == object and any(isinstance(cell, float) and cell % 1 > 0 for cell in column):
        stored = {label(cell): cell for cell in column if isinstance(cell, float)}
    else:
        stored = {}
    numbers = _numbers(labels, decimal, stored)
    if numbers is not None:
        return pd.Series(spread(numbers, codes))
    if len(labels) < 20 and all(text.lower() in ("true", "false") for text in labels):
        truth = pd.Series(spread((text.lower() == "true" for text in labels), codes))
        return truth.astype("boolean" if truth.hasnans else "bool")
    return pd.Series(np.array([*labels, None], dtype=object)[codes])


def _is_tidy_text(column: pd.Series) -> bool:
    """Whether a column is words with nothing to mend. This spares a loop over a million identifiers."""
    first = column.iloc[:1000].dropna()
    if first.nunique() < 100 or pd.api.types.infer_dtype(column) != "string":
        return False
    if any(looks_numeric(label(text)) for text in first):
        return False
    return not (column.str.contains("[^ -~]|^ | $", na=False) | column.str.lower().isin(GAPS)).any()


def _numbers(labels: list[str], decimal: str | None, stored: dict[str, float]) -> list[float] | None:
    """The labels as numbers, if there is just one way to read them all."""
    readings = []
    for mark in ",." if decimal == "," else ".,":
        numbers = []
        for text in labels:
            if (number := stored.get(text, written_number(text, mark))) is None:
                break
            numbers.append(number)
        else:
            if mark == decimal:
                return numbers
            readings.append(numbers)
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1], equal_nan=True):
        return None
    return readings[0] if readings else None
