"""CSV and its relatives. The layout is judged from the first lines, and pandas reads the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Container
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import GAPS, label
from spatbin_jax.data.reading.labels import Labels
from spatbin_jax.data.reading.quotes import Quoting
from spatbin_jax.data.reading.tidying import CODE, column_name, decimal_marks, find_header, tidy
from spatbin_jax.errors import DataWarning, InputError, Message, PythonOnly, warn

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
    missing: frozenset[str] | None,
    labels: Labels | None,
) -> pd.DataFrame:
    """A table from UTF-8 text with plain line ends."""
    text, separator = _with_separator(text, separator)
    stream = io.BytesIO(text := _with_quotes_mended(text, separator, name))
    raw_lines = list(islice(stream, _SAMPLE_LINES))
    lines = [line.decode() for line in raw_lines]
    rows, ends = _split(lines, separator)
    at = find_header(rows, name, header_row)
    header, sample = rows[at], rows[at + 1 :]
    if _has_row_names(header, sample, lines[ends[at] :], separator, name):
        header = ["", *header]
    cells = (label(cell) for row in sample for cell in row)
    decimal = decimal or _find_decimal([cell for cell in cells if cell not in (missing or ())], separator, name)
    for row, end in zip(sample, ends[at + 1 :], strict=True):
        if any(map(label, row[len(header) :])):
            raise _too_many_cells(name, end, len(row), len(header))
    width = max(map(len, rows[at:]))
    start = sum(map(len, raw_lines[: ends[at]]))
    # Reading as text is slow, so it is done only if reading as a number would alter some cell.
    edge = rf'[\s"{re.escape(separator)}]'
    coded = used is not None and re.search(rf"{edge}{CODE}({edge}|$)".encode(), text)
    verbatim = (
        [i for i, cell in enumerate(header) if column_name(cell) not in used] if used is not None and coded else []
    )
    layout = {
        "sep": r"\s+" if separator == " " else separator,
        "decimal": "," if decimal == "," and separator != "," else ".",
        "header": None,
        "names": range(width),
        "index_col": False,
        "skipinitialspace": True,
        "keep_default_na": False,
        "na_values": _GAPS if missing is None else sorted(missing),
    }

    def as_text(places: list[int]) -> pd.DataFrame:
        # With `usecols`, pandas takes the width from the first row, which may be short. So a full row goes first.
        full_row = separator.join("0" * width).encode() + b"\n"
        found = _read_body(io.BytesIO(full_row + text[start:]), **layout, usecols=places, dtype=object)
        return found.iloc[1:].reset_index(drop=True)

    stream.seek(start)
    try:
        body = _read_body(stream, **layout, dtype=dict.fromkeys(verbatim, object))
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _too_many_cells(name, ends[at] + int(found[1]), int(found[2]), len(header)) from None
        raise InputError(f"{name} cannot be read ({error}). Look for a quote that is never closed.") from None
    return tidy(body, header + [""] * (width - len(header)), decimal, used, missing, labels, as_text)


def read_cells(text: bytes, name: str, separator: str | None = None) -> np.ndarray:
    """Every row's cells as they were typed, with no header. Short rows are filled with empty cells."""
    text, separator = _with_separator(text, separator)
    if separator.encode() not in text:
        separator = " "
    text = _with_quotes_mended(text, separator, name)
    mark = None if separator == " " else separator.encode()
    width = max(len(line.split(mark)) for line in io.BytesIO(text))
    layout = {"sep": r"\s+" if separator == " " else separator, "header": None, "names": range(width)}
    return _read_body(io.BytesIO(text), **layout, skipinitialspace=True, dtype=object, na_filter=False).to_numpy()


def _with_separator(text: bytes, separator: str | None) -> tuple[bytes, str]:
    """The text without any line that declares its separator, and the separator."""
    if declared := re.match(r'"?sep=(.)"?\n', first := io.BytesIO(text).readline().decode()):
        separator, text = separator or declared[1], text[len(first.encode()) - 1 :]
    return text, separator or _find_separator(b"".join(islice(io.BytesIO(text), _SAMPLE_LINES)).decode())


def _with_quotes_mended(text: bytes, separator: str, name: str) -> bytes:
    if b'"' not in text:
        return text
    mended, lines = Quoting(separator).mend(text.decode())
    if lines:
        warn(
            f"In {name}, a cell starts with a stray quote on line{'s' * (len(lines) > 1)} {listing(lines)}. It was "
            "kept as text, so that it does not swallow the cells and rows after it. Remove the quote, or close it.",
            DataWarning,
        )
    return mended.encode()


def _has_row_names(header: list[str], sample: list[list[str]], lines: list[str], separator: str, name: str) -> bool:
    """Whether each row starts with a name that the header leaves out, as R's write.table has it."""
    # The sample may end part of the way through a row.
    rows = [row for row in (sample[:-1] if len(sample) > 100 else sample) if any(row)]
    if {len(row) for row in rows} != {len(header) + 1} or not any(label(row[-1]) for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    if "".join(lines).lstrip().startswith('"'):
        return True
    # Between commas, an extra cell is more likely to come from a decimal comma.
    if separator == ",":
        return False
    warn(
        f"The header of {name} is one cell short, so each row's first cell was taken for its name, as R writes it. "
        "If it is another column that has no name, add one.",
        DataWarning,
    )
    return True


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


def _find_separator(sample: str) -> str:
    """The separator that cuts the most lines into the same number of cells."""

    def agreement(separator: str) -> int:
        lines = list(io.StringIO(Quoting(separator).mend(sample)[0] if '"' in sample else sample))
        widths = Counter(len(row) for row in _split(lines, separator)[0] if len(row) > 1)
        return max(widths.values(), default=0)

    def encloses_cells(separator: str) -> bool:
        """Whether the first lines have quotes, and all of them are at the edges of cells."""
        head = "".join(islice(io.StringIO(sample), 5)).replace('\\"', "")
        return '"' in head and Quoting(separator).is_regular(head)

    best, spaced = max(_SEPARATORS, key=agreement), agreement(" ")
    # Commas inside the quoted cells of a table with spaces must not count.
    if spaced and encloses_cells(" ") and not any(map(encloses_cells, _SEPARATORS)) and sample.startswith('"'):
        return " "
    filled = sum(bool(line.strip()) for line in sample.split("\n"))
    return " " if agreement(best) < spaced / 4 and spaced > filled / 2 else best


def _find_decimal(cells: list[str], separator: str, name: str) -> str | None:
    proven, doubtful = decimal_marks(cells)
    if len(proven) == 1:
        return proven.pop()
    # Between commas, a bare point is a decimal point. Elsewhere it may well group thousands.
    doubtful = [text for text in doubtful if "," in text or separator == ";"]
    if doubtful and not proven and separator != ",":
        raise InputError(
            Message(
                "In {}, {!r} could have decimals or grouped thousands. Give {}decimal='.' or decimal=',', or "
                "save the file with commas between cells.",
                name,
                doubtful[0],
                PythonOnly("read_table "),
            )
        )
    return None if doubtful else "."


def _too_many_cells(name: str, line: int, cells: int, names: int) -> InputError:
    return InputError(
        f"Line {line} of {name} has {cells} cells, but the header has {names}. "
        "Name every column, and put quotes around cells that contain the separator."
    )
