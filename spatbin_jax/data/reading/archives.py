"""Getting at a table that is zipped or compressed."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import pandas as pd

from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.choosing import NoTableChosen, choose
from spatbin_jax.data.reading.layers import LAYER_STARTS, companions
from spatbin_jax.errors import InputError, Message

_TABLES = (".csv", ".tsv", ".tab", ".gz", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".dta", *LAYER_STARTS)
# These are chosen only if the archive has no other table: a .txt is often a note, and the rest cannot be read.
_LAST_RESORTS = (".txt", ".dat", ".sav", ".zsav", ".rds", ".rda", ".rdata", ".sas7bdat")
_NOTE = re.compile(r"read.?me|licen[cs]e|citation", re.IGNORECASE)


def decompressed(raw: bytes) -> bytes:
    """The contents of a gzip, bzip2 or xz file. Other bytes come back as they are."""
    if raw.startswith(b"\x1f\x8b"):
        return gzip.decompress(raw)
    if re.match(rb"BZh\d1AY&SY", raw):
        return bz2.decompress(raw)
    return lzma.decompress(raw) if raw.startswith(b"\xfd7zXZ\0") else raw


def is_archive(file: Path) -> bool:
    """Whether a zip file holds other files. Workbooks are zip files too."""
    with zipfile.ZipFile(file) as archive:
        names = {name.lower().replace("\\", "/") for name in archive.namelist()}
    return names.isdisjoint({"_rels/.rels", "xl/workbook.xml", "xl/workbook.bin", "meta-inf/manifest.xml"})


def read_zipped(
    file: Path, sheet: str | int | None, read: Callable[[Path, str | int | None], pd.DataFrame]
) -> pd.DataFrame:
    """Unpack one table and `read` it. `sheet` chooses among the files, or within the only one."""
    with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory() as folder:
        # macOS adds a hidden twin of every file.
        names = [name for name in archive.namelist() if not (name.endswith("/") or _base(name).startswith("."))]
        tables = _tables(names, file)
        if sheet in names:
            chosen, within = str(sheet), None
        elif len(tables) == 1:
            chosen, within = tables[0], sheet
        else:
            chosen, within = choose(tables, sheet, file.name, "table"), None
        for name in (chosen, *companions(chosen, names)):
            if archive.getinfo(name).flag_bits & 1:
                raise InputError(f"{file.name} needs a password. Unzip it first.")
            with archive.open(name) as packed, Path(folder, _base(name)).open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
        try:
            return read(Path(folder, _base(chosen)), within)
        except NoTableChosen as error:
            if len(tables) == 1:
                raise
            raise InputError(Message("Unzip {} first, and read {!r} itself. {}", file.name, chosen, error)) from None


def _base(name: str) -> str:
    """A member's name without its folders or drive, so that it cannot be unpacked anywhere but where it is meant to."""
    return PurePosixPath(re.sub(r"[\\:]", "/", name)).name


def _tables(names: list[str], file: Path) -> list[str]:
    for suffixes in (_TABLES, _LAST_RESORTS, ("",)):
        found = [name for name in names if Path(name).suffix.lower() in suffixes and not _NOTE.match(_base(name))]
        if found:
            return found
    holds = f"It holds {listing(names)}. " if names else ""
    raise InputError(f"{file.name} has no table that can be read. {holds}Unzip it, and save the table as CSV.")
