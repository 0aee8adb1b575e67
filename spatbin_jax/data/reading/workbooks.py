"""Reading a table from an Excel or OpenDocument workbook."""

from collections.abc import Callable, Container, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.choosing import choose
from spatbin_jax.data.reading.labels import Labels
from spatbin_jax.data.reading.sheet_markup import Cell, Markup, read_markup
from spatbin_jax.data.reading.tidying import column_name, decimal_marks, find_header, tidy
from spatbin_jax.errors import DataWarning, InputError, Message, warn

_RECALCULATE = "Open the file in a spreadsheet program, recalculate it and save it."


def read_workbook(
    file: Path,
    sheet: str | int | None,
    decimal: str | None,
    header_row: int | None,
    used: Container[str] | None,
    missing: frozenset[str] | None,
    labels: Labels | None,
) -> pd.DataFrame:
    rows, at = read_sheet(file, sheet, lambda top: find_header(top, file.name, header_row), missing or ())
    cells = [[None if cell == "" else cell for cell in row] for row in rows[at + 1 :]]
    if decimal is None:
        texts = (label(cell) for row in cells[:300] for cell in row if isinstance(cell, str))
        proven, _ = decimal_marks(text for text in texts if text not in (missing or ()))
        decimal = proven.pop() if len(proven) == 1 else None
    body = pd.DataFrame(cells, columns=range(len(rows[at])))
    return tidy(body, rows[at], decimal, used, missing, labels, lambda places: body[places])


def read_sheet(
    file: Path, sheet: str | int | None, header_among: Callable[[list[list[Any]]], int], missing: Container[str]
) -> tuple[list[list[Any]], int]:
    """The rows of cells, and the header's position, which `header_among` finds from the first of them."""
    from python_calamine import CalamineWorkbook

    with file.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    name = choose(book.sheet_names if sheet is not None else _tables(book, file), sheet, file.name, "sheet")
    worksheet, markup = book.get_sheet_by_name(name), read_markup(file, name)
    rows: list[list[Any]] = worksheet.to_python(skip_empty_area=False)
    if markup.uncalculated and not any(cell != "" for row in rows for cell in row):
        raise InputError(f"{file.name} has only formulas with no stored value. {_RECALCULATE}")
    at = header_among(rows[:300])
    _fill_merged(rows, at, worksheet.merged_cell_ranges or markup.merged, file)
    _empty_faulty(rows, at, markup, missing, file)
    return rows, at


def _tables(book: Any, file: Path) -> list[str]:
    """The sheets that could be the table. Any other is preferred to an empty, one-column or hidden sheet."""
    from python_calamine import SheetVisibleEnum

    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    tables = [name for name, found in sheets.items() if min(found.height, found.width) > 1] or book.sheet_names[:1]
    states = {one.name: one.visible for one in book.sheets_metadata}
    visible = [name for name in tables if states[name] == SheetVisibleEnum.Visible]
    # A very hidden sheet is an add-in's storage, which Excel does not offer to show. A hidden one may be the data.
    hidden = [name for name in tables if states[name] == SheetVisibleEnum.Hidden]
    if len(visible) == 1 and hidden:
        warn(
            Message(
                "{} has hidden sheets, {}. The visible one, {!r}, was read: set `sheet` to choose.",
                file.name,
                listing(hidden),
                visible[0],
            ),
            DataWarning,
        )
    return visible or hidden or tables


def _fill_merged(rows: list[list[Any]], header: int, merged: Iterable[tuple[Cell, Cell]], file: Path) -> None:
    """A cell merged over several rows gives its value to each. The file stores it only in the first."""
    across = []
    for (top, left), (bottom, right) in merged:
        if top >= len(rows) or left >= len(rows[top]) or rows[top][left] == "":
            continue
        # A title or a column's name may reach down to the header, but is never a value.
        for row in rows[top + 1 : (bottom if top > header else min(bottom, header)) + 1]:
            if row[left] == "":
                row[left] = rows[top][left]
        if top > header and right > left:
            across.append((top, left))
    if across:
        warn(
            f"{file.name} has cells merged across columns, {_where(across, rows[header])}. Each value went to the "
            "first column, and the others were read as missing. Unmerge the cells and fill them in.",
            DataWarning,
        )


def _empty_faulty(rows: list[list[Any]], header: int, markup: Markup, missing: Container[str], file: Path) -> None:
    """Leave errors as gaps, and say where the gaps and zeros are that nobody entered."""
    for row, column in markup.errors:
        if header < row < len(rows) and column < len(rows[row]):
            rows[row][column] = ""
    errors = {cell: text for cell, text in markup.errors.items() if cell[0] >= header and text not in missing}
    kinds = listing(dict.fromkeys(errors.values()))
    for cells, fault, outcome in (
        (
            errors,
            f"error cells ({kinds})",
            Message("They were read as missing. Correct them, or list them in `missing`."),
        ),
        (markup.uncalculated, "formulas with no stored value", f"They were read as missing. {_RECALCULATE}"),
        (markup.placeholders, "formulas that seem never to have been calculated", f"They are all 0. {_RECALCULATE}"),
    ):
        if in_table := [cell for cell in cells if cell[0] >= header]:
            warn(Message("{} has {}, {}. {}", file.name, fault, _where(in_table, rows[header]), outcome), DataWarning)


def _where(cells: list[Cell], header: list[Any]) -> str:
    names = dict(enumerate(map(column_name, header)))
    columns = list(dict.fromkeys(names.get(column) or _letters(column) for _, column in cells))
    addresses = [f"{_letters(column)}{row + 1}" for row, column in cells]
    return f"in column{'s' * (len(columns) > 1)} {listing(columns)} at {listing(addresses)}"


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)
