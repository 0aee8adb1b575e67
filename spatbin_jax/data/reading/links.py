"""Refusing files that would have GDAL read some other file, or an address."""

import contextlib
import json
import os
import re
import sqlite3
from pathlib import Path
from typing import Any

from spatbin_jax.errors import InputError

# GDAL goes by content. Its formats that point elsewhere are text, which it searches only as far as a zero byte.
TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ERDAS_START = b"EHFA_HEADER_TAG"

_ESCAPED_LETTER = re.compile(rb"\\u00([4-7][0-9a-f])", re.IGNORECASE)
_BETWEEN_RECORDS = re.compile(r"[\s\x1e]*")
_OUTSIDE_TABLE = re.compile(r"virtual(ogr|shape|text|dbf|xl|geojson|postgres)", re.IGNORECASE)


def checked_side_files(file: Path) -> list[Path]:
    """The TIFFs beside a GeoTIFF that hold its mask and overviews. GDAL would open them with any driver at all."""
    endings = r"((\.msk|\.ovr)+|(\.msk|\.ovr)*\.aux)"
    pattern = re.compile(f"{re.escape(file.name)}{endings}|{re.escape(file.stem)}\\.aux", re.IGNORECASE)
    tiffs = []
    for side in (file.with_name(name) for name in _names_beside(file) if pattern.fullmatch(name)):
        start = _start(side)
        if start.startswith(TIFF_STARTS):
            tiffs.append(side)
        elif not _is_harmless(start, side.suffix.lower()):
            raise InputError(
                f"{side.name} would be read as a part of {file.name}, but it is not a TIFF, and may point to other "
                "files or to an address. Delete it, or move it to another folder."
            )
    return tiffs


def _names_beside(file: Path) -> list[str]:
    try:
        return os.listdir(file.parent)
    except OSError:
        # These are the names that GDAL tries in a folder that it cannot list.
        return [file.name + ending for ending in (".msk", ".MSK", ".ovr", ".OVR", ".aux", ".AUX")]


def _start(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(16)
    except OSError:
        return b""


def _is_harmless(start: bytes, suffix: str) -> bool:
    # GDAL opens an .aux file only if it starts as ERDAS's do.
    ignored = not start or (suffix == ".aux" and not start.upper().startswith(_ERDAS_START))
    return ignored or start == _ERDAS_START + b"\0"


def refuse_linked_overviews(dataset: Any, file: str) -> None:
    """GDAL opens the file that this tag names as soon as it looks for a mask."""
    if any(key.upper() == "OVERVIEW_FILE" for key in dataset.tags(ns="OVERVIEWS")):
        raise InputError(
            f"{file} points to another file or an address for its overviews. Remove OVERVIEW_FILE from its metadata "
            f"or from {file}.aux.xml, or export it again."
        )


def refuse_linked_system(file: Path) -> None:
    """GDAL fetches a GeoJSON `crs` whose type is link or url: on the layer or on a geometry, and in any case."""
    raw = file.read_bytes()
    letters = _ESCAPED_LETTER.sub(lambda found: bytes([int(found[1], 16)]), raw).lower()
    if not (re.search(rb"[\"']crs", letters) and re.search(rb"[\"'](link|url)", letters)):
        return

    def types_of(members: list[tuple[str, Any]]) -> tuple[str, ...]:
        """Stands in for each object, so that the coordinates are not all kept."""
        named = [(key.partition("\0")[0].lower(), value) for key, value in members]
        systems = [value for key, value in named if key == "crs" and isinstance(value, tuple)]
        if any(kind.startswith(("link", "url")) for kinds in systems for kind in kinds):
            raise InputError(
                f"{file.name} links to another file or an address for its reference system. Name the system in the "
                'file instead, as in "crs": {"type": "name", "properties": {"name": "EPSG:27700"}}.'
            )
        return tuple(value.lower() for key, value in named if key == "type" and isinstance(value, str))

    decoder = json.JSONDecoder(object_pairs_hook=types_of, strict=False)
    text, at = raw.decode("utf-8-sig", "replace"), 0
    # A file may hold one feature a line.
    while (gap := _BETWEEN_RECORDS.match(text, at)) and gap.end() < len(text):
        at = decoder.raw_decode(text, gap.end())[1]


def refuse_outside_tables(file: Path) -> None:
    """A GeoPackage's virtual table can stand for another file."""
    # Opened as immutable, a database gains no side files; but then changes that are still in its log are not seen.
    mode = "mode=ro" if os.path.exists(f"{file}-wal") else "immutable=1"
    with contextlib.closing(sqlite3.connect(f"{file.as_uri()}?{mode}", uri=True)) as database:
        virtual = database.execute("SELECT name, sql FROM sqlite_master WHERE type = 'table' AND NOT rootpage")
        for name, definition in virtual:
            if _OUTSIDE_TABLE.search(definition):
                raise InputError(
                    f"The table {name!r} of {file.name} points to another file or an address. Export the layer that "
                    "you need to a new GeoPackage."
                )
