"""CSV and its relatives. The layout is judged from the first lines, and pandas reads the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Container
from typing import Any

import pandas as pd

from spatbin_jax.data.cells import GAPS, label
from spatbin_jax.data.tidying import CODE, column_name, decimal_marks, find_header, tidy
from spatbin_jax.errors import InputError

# In order of preference: decimal commas can make a file of semicolons look like a file of commas.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 300
_GAPS = sorted({form for gap in GAPS for form in (gap, gap.upper())} | {"NaN"})


def read_delimited(
    text: bytes,
    name: str,
    separator: str | None,
    decimal: str | None,
    header_row: int | None,
    used: Container[str] | None,
) -> pd.DataFrame:
    """A table from UTF-8 text with plain line ends."""
    stream = io.BytesIO(text)
    raw_lines = [line for _ in range(_SAMPLE_LINES) if (line := stream.readline())]
    lines = [line.decode() for line in raw_lines]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):
        separator, lines[0] = separator or declared[1], "\n"
    separator = separator or _find_separator(lines)
    rows, ends = _split(lines, separator)
    at = find_header(rows, name, header_row)
    header, sample = rows[at], rows[at + 1 :]
    decimal = decimal or _find_decimal(sample, separator, name)
    for row, end in zip(sample, ends[at + 1 :], strict=True):
        if any(map(label, row[len(header) :])):
            raise _too_many_cells(name, end, len(row), len(header))
    width = max(map(len, rows[at:]))
    stream.seek(sum(map(len, raw_lines[: ends[at]])))
    # Reading as text is slow, so it is done only if some cell would suffer as a number.
    edge = rf'[\s"{re.escape(separator)}]'
    coded = used is not None and re.search(rf"{edge}{CODE}({edge}|$)".encode(), text)
    verbatim = (
        [i for i, cell in enumerate(header) if column_name(cell) not in used] if used is not None and coded else []
    )
    try:
        body = _read_body(
            stream,
            sep=r"\s+" if separator == " " else separator,
            decimal="," if decimal == "," and separator != "," else ".",
            header=None,
            names=range(width),
            index_col=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=_GAPS,
            dtype=dict.fromkeys(verbatim, object),
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _too_many_cells(name, ends[at] + int(found[1]), int(found[2]), len(header)) from None
        raise InputError(f"{name} cannot be read ({error}). Look for a quote that is never closed.") from None
    return tidy(body, header + [""] * (width - len(header)), decimal, used)


def _read_body(stream: io.BytesIO, **options: Any) -> pd.DataFrame:
    """Reading in chunks is quicker, but gives a mixed type to a column with text in only some of them."""
    start = stream.tell()
    with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
        try:
            return pd.read_csv(stream, **options)
        except pd.errors.DtypeWarning:
            stream.seek(start)
            return pd.read_csv(stream, low_memory=False, **options)


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The rows of cells, and the line on which each ends: a quoted cell can span several."""
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    for row in reader:
        rows.append(row)
        ends.append(reader.line_num)
    return rows, ends


def _find_separator(lines: list[str]) -> str:
    """The separator that cuts the most lines into the same number of cells."""

    def agreement(separator: str) -> int:
        widths = Counter(len(row) for row in _split(lines, separator)[0] if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    spaced = agreement(" ")
    return " " if agreement(best) < spaced / 4 and spaced > sum(map(bool, map(str.strip, lines))) / 2 else best


def _find_decimal(sample: list[list[str]], separator: str, name: str) -> str | None:
    proven, doubtful = decimal_marks(label(cell) for row in sample for cell in row)
    if len(proven) == 1:
        return proven.pop()
    # Between commas, a bare point is a decimal point. Elsewhere it may well group thousands.
    doubtful = [text for text in doubtful if "," in text or separator == ";"]
    if doubtful and not proven and separator != ",":
        raise InputError(
            f"In {name}, {doubtful[0]!r} could have decimals or grouped thousands. "
            "Give read_table decimal='.' or decimal=',', or save the file with commas between cells."
        )
    return None if doubtful else "."


def _too_many_cells(name: str, line: int, cells: int, names: int) -> InputError:
    return InputError(
        f"Line {line} of {name} has {cells} cells, but the header has {names}. "
        "Name every column, and put quotes around cells that contain the separator."
    )
