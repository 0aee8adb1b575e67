"""Reading a graph's file. Its table may have no header and rows of any length, so it is read as bare cells."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from spatbin_jax.data.reading.archives import decompressed, is_archive, read_zipped
from spatbin_jax.data.reading.decoding import to_utf8
from spatbin_jax.data.reading.delimited import read_cells
from spatbin_jax.data.reading.files import WORKBOOK_STARTS, read_table, reporting_damage
from spatbin_jax.data.reading.layers import LAYER_STARTS
from spatbin_jax.data.reading.statistical import is_stata, refuse_unread_formats
from spatbin_jax.data.reading.workbooks import read_sheet
from spatbin_jax.errors import InputError
from spatbin_jax.runtime.files import local_file

_LIST_SUFFIXES = (".gal", ".graph", ".adj")
_GEODA_SUFFIXES = (".gal", ".gwt")
# A label may start with a hash, as in #12.
_COMMENT = re.compile(r"(?<!\S)#(?!\d).*")
_COMMENT_LINE = re.compile(r"^(#[# \t].*|#$|```.*)", re.MULTILINE)
# spdep may follow a count of no neighbours with a 0.
_NO_NEIGHBOUR = re.compile(r"^([ \t]*\S+[ \t]+0)\s+0[ \t]*$", re.MULTILINE)


def read_graph_file(path: str | os.PathLike[str]) -> Any:
    """A frame if the file names its columns, a dict of each area's neighbours, or else an array of cells."""
    file = local_file(path)
    with reporting_damage(file):
        return _read(file, None)


def _read(file: Path, sheet: str | int | None) -> Any:
    with file.open("rb") as stream:
        start = stream.read(64)
    if file.suffix.lower() in LAYER_STARTS or start.startswith(b"PAR1"):
        return read_table(file, labels=lambda names: names)
    if start.startswith(WORKBOOK_STARTS):
        if start.startswith(b"PK") and is_archive(file):
            return read_zipped(file, sheet, _read)
        rows, _ = read_sheet(file, sheet, header_among=lambda top: 0, missing=())
        return pd.DataFrame(rows, dtype=object).to_numpy()
    raw = decompressed(file.read_bytes())
    if is_stata(raw):
        return read_table(file, labels=lambda names: names)
    refuse_unread_formats(raw, file.name)
    return _of_text(to_utf8(raw, file.name, None).decode(), file)


def _of_text(text: str, file: Path) -> Any:
    suffix = file.suffix.lower()
    text = _COMMENT_LINE.sub("", text)
    # GeoDa's labels can be any word, so there a hash starts a comment only on a line of its own.
    bare = (_COMMENT.sub("", text) if "#" in text and suffix not in _GEODA_SUFFIXES else text).strip()
    if not bare:
        raise InputError(f"{file.name} is empty.")
    header, _, body = bare.partition("\n")
    words = header.split()
    # GeoDa's longer header is 0, the number of areas, the layer and its key.
    is_geodas = words[0] == "0" and (suffix == ".gal" or not words[-1][0].isdigit())
    has_count = words[0].isdecimal() and (len(words) == 1 or is_geodas)
    if has_count and suffix == ".gwt":
        return read_cells(body.replace("\t", " ").encode(), file.name, separator=" ")
    if has_count:
        return _lists((words[1:2] or words) + _NO_NEIGHBOUR.sub(r"\1", body).split(), file.name)
    if not body and len(words) > 3 and words[0].isdecimal():
        return _lists(words, file.name)
    # These suffixes are given to matrices and to pairs too, whose lines are all of one length.
    if suffix in _LIST_SUFFIXES and len({len(line.split()) for line in bare.splitlines()} - {0}) > 1:
        return _lists(bare.split(), file.name)
    return read_cells(text.encode(), file.name)


def _lists(words: list[str], name: str) -> dict[str, list[str]]:
    """INLA's and GAL's words: the number of areas, then each one's label, number of neighbours and their labels."""
    lists: dict[str, list[str]] = {}
    place = 1
    while place + 1 < len(words) and words[place + 1].isdecimal() and words[place] not in lists:
        end = place + 2 + int(words[place + 1])
        if end > len(words):
            break
        lists[words[place]] = words[place + 2 : end]
        place = end
    if place < len(words) or words[0].lstrip("0") != str(len(lists)):
        raise InputError(
            f"{name} cannot be read as an INLA or GAL graph past its first {len(lists):,} areas. After their "
            "count, each area needs its label, its number of neighbours and their labels, once. Export it again, "
            "or if it is a GWT file, end its name in .gwt."
        )
    return lists
