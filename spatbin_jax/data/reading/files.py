"""Reading a table from a local file of any supported kind."""

import contextlib
import os
from collections.abc import Container, Iterable, Iterator
from pathlib import Path

import pandas as pd

from spatbin_jax.data.reading.archives import decompressed, is_archive, read_zipped
from spatbin_jax.data.reading.decoding import to_utf8
from spatbin_jax.data.reading.delimited import read_delimited
from spatbin_jax.data.reading.labels import Labels, chosen, with_short_decimals
from spatbin_jax.data.reading.layers import LAYER_STARTS, import_geopandas, read_layer
from spatbin_jax.data.reading.missing_codes import missing_codes, with_codes_missing
from spatbin_jax.data.reading.statistical import is_stata, read_stata, refuse_unread_formats
from spatbin_jax.data.reading.tidying import as_dates
from spatbin_jax.data.reading.workbooks import read_workbook
from spatbin_jax.errors import InputError, Message
from spatbin_jax.runtime.files import local_file

_ZIP_START = b"PK\x03\x04"
WORKBOOK_STARTS = (_ZIP_START, b"\xd0\xcf\x11\xe0")


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    used: Container[str] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    labels: Labels | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet or Stata file, or a layer of points (which gives a GeoDataFrame), zipped or not.

    The options are worked out from the file, and are needed only where it is ambiguous. `sheet` is the name,
    or the position from 0, of a worksheet, a layer or a zipped file. `header_row` counts from 1, as a spreadsheet does.
    If `used` names the columns that a model needs, codes such as 007 in the others stay as they were written.
    `labels` names columns of groups, levels or areas, whose cells stay as they were typed: 1.10 is then not 1.1.

    `missing` lists the words and numbers that stand for no value, besides an empty cell. In columns of words it
    replaces the usual list, so with `missing=[]` NA can be Namibia.
    """
    if decimal not in (None, ".", ","):
        raise InputError(Message("`decimal` must be '.' or ',', not {!r}.", decimal))
    if separator is not None and len(separator) != 1:
        raise InputError(Message("`separator` must be one character, not {!r}.", separator))
    codes = missing_codes(missing)

    def read(file: Path, sheet: str | int | None) -> pd.DataFrame:
        with file.open("rb") as stream:
            start = stream.read(64)
            if file.suffix.lower() in LAYER_STARTS:
                return with_codes_missing(read_layer(file, start, sheet), codes)
            if start.startswith(b"PAR1"):
                return with_codes_missing(_read_parquet(file, labels), codes)
            if start.startswith(_ZIP_START) and is_archive(file):
                return read_zipped(file, sheet, read)
            if start.startswith(WORKBOOK_STARTS):
                return read_workbook(file, sheet, decimal, header_row, used, codes, labels)
            raw = decompressed(start + stream.read())
        if is_stata(raw):
            return with_short_decimals(read_stata(raw, file.name, used, codes), labels)
        refuse_unread_formats(raw, file.name)
        text = to_utf8(raw, file.name, encoding)
        return read_delimited(text, file.name, separator, decimal, header_row, used, codes, labels)

    file = local_file(path)
    with reporting_damage(file):
        return read(file, sheet)


@contextlib.contextmanager
def reporting_damage(file: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        # Each library has its own exceptions for a damaged file.
        raise InputError(f"{file.name} cannot be read ({error}). Check that it opens, or save it again.") from error


def _read_parquet(file: Path, labels: Labels | None) -> pd.DataFrame:
    import pyarrow.parquet

    schema = pyarrow.parquet.read_schema(file)
    is_layer = b"geo" in (schema.metadata or {})
    table = import_geopandas(file).read_parquet(file) if is_layer else pd.read_parquet(file)
    for i in range(table.shape[1]):
        if (dates := as_dates(table.iloc[:, i])) is not None:
            table.isetitem(i, dates)
    for name in chosen(labels, table.columns).intersection(schema.names):
        # A gap makes pandas turn integers to floats, which hold only 15 digits.
        if pyarrow.types.is_integer(schema.field(name).type) and table[name].dtype.kind == "f":
            table[name] = pd.read_parquet(file, columns=[name], dtype_backend="numpy_nullable")[name].array
    return with_short_decimals(table, labels)
