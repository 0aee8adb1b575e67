"""Reading a table from a local file of any supported kind."""

import gzip
import os
from collections.abc import Container
from pathlib import Path
from typing import Any

import pandas as pd

from spatbin_jax.data.cells import label
from spatbin_jax.data.decoding import to_utf8
from spatbin_jax.data.delimited import read_delimited
from spatbin_jax.data.messages import listing
from spatbin_jax.data.tidying import decimal_marks, find_header, tidy
from spatbin_jax.errors import InputError
from spatbin_jax.files import local_file

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# GDAL goes by content, and some of its formats point at other files or at servers. Only these reach it.
_LAYER_STARTS = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a", ".fgb": b"fgb", ".geojson": b"{"}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    used: Container[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file, or a layer of points (which gives a GeoDataFrame).

    The options are worked out from the file, and are needed only where it is ambiguous. `sheet` is the name,
    or the position from 0, of a worksheet or layer. `header_row` counts from 1, as a spreadsheet does.
    If `used` names the columns that a model needs, codes such as 007 in the others stay as they were written.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if separator is not None and len(separator) != 1:
        raise InputError(f"`separator` must be one character, not {separator!r}.")
    file = local_file(path)
    try:
        with file.open("rb") as stream:
            start = stream.read(64)
            if file.suffix.lower() in _LAYER_STARTS:
                return _read_layer(file, start, sheet)
            if start.startswith(b"PAR1"):
                return _read_parquet(file)
            if start.startswith(_WORKBOOK_STARTS):
                return _read_workbook(file, sheet, decimal, header_row, used)
            raw = start + stream.read()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        return read_delimited(to_utf8(raw, file.name, encoding), file.name, separator, decimal, header_row, used)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        # Each library has its own exceptions for a damaged file.
        raise InputError(f"{file.name} cannot be read ({error}). Check that it opens, or save it again.") from error


def _choose(names: list[str], wanted: str | int | None, file: Path, noun: str) -> str:
    if wanted is None and len(names) == 1:
        return names[0]
    if isinstance(wanted, str) and wanted in names:
        return wanted
    if str(wanted).isdecimal() and int(str(wanted)) < len(names):
        return names[int(str(wanted))]
    problem = f"several {noun}s" if wanted is None else f"no {noun} {wanted!r}"
    raise InputError(f"{file.name} has {problem}. Set `sheet` to one of {listing(names, 20)}.")


def _read_workbook(
    file: Path, sheet: str | int | None, decimal: str | None, header_row: int | None, used: Container[str] | None
) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    with file.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    names = book.sheet_names
    if sheet is None:
        # Empty sheets, and notes in a single column, are no rivals for the table.
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        names = [name for name, found in sheets.items() if min(found.height, found.width) > 1] or names[:1]
    rows = book.get_sheet_by_name(_choose(names, sheet, file, "sheet")).to_python(skip_empty_area=False)
    at = find_header(rows[:300], file.name, header_row)
    cells = [[None if cell == "" else cell for cell in row] for row in rows[at + 1 :]]
    if decimal is None:
        proven, _ = decimal_marks(label(cell) for row in cells[:300] for cell in row if isinstance(cell, str))
        decimal = proven.pop() if len(proven) == 1 else None
    return tidy(pd.DataFrame(cells, columns=range(len(rows[at]))), rows[at], decimal, used)


def _read_parquet(file: Path) -> pd.DataFrame:
    import pyarrow.parquet

    if b"geo" in (pyarrow.parquet.read_schema(file).metadata or {}):
        return _geopandas(file).read_parquet(file)
    return pd.read_parquet(file)


def _read_layer(file: Path, start: bytes, layer: str | int | None) -> pd.DataFrame:
    suffix = file.suffix.lower()
    if not start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(_LAYER_STARTS[suffix]):
        raise InputError(f"{file.name} is not the {suffix} file that its name suggests. Export it again.")
    geopandas = _geopandas(file)
    layers = geopandas.list_layers(file)
    if layer is None and layers.geometry_type.notna().any():
        layers = layers[layers.geometry_type.notna()]
    return geopandas.read_file(file, layer=_choose(list(layers["name"]), layer, file, "layer"))


def _geopandas(file: Path) -> Any:
    try:
        import geopandas
    except ImportError:
        raise InputError(f"Reading {file.name} needs geopandas: pip install 'spatbin-jax[geo]'.") from None
    return geopandas
