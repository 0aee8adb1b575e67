"""Reading the layers that GIS programs write."""

import contextlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.reading.choosing import choose
from spatbin_jax.data.reading.links import refuse_linked_system, refuse_outside_tables
from spatbin_jax.errors import InputError

# GDAL goes by content. Its formats that point at other files or at servers are text, which it searches only as far as
# a zero byte. So each binary format must start as it should, up to such a byte, and for text the driver is named.
LAYER_STARTS = {
    ".gpkg": rb"SQLite format 3\0",
    ".shp": rb"\0\0\x27\x0a",
    ".fgb": rb"fgb.fgb.{4}\0",
    ".geojson": rb"[\xef\xbb\xbf \t\r\n]*\{",
}
# A comma lies between any two objects within one JSON text, so this is found only between two texts.
_NEXT_RECORD = re.compile(rb"\}\s*\n\s*\{")
_SNIFFED = 6000
_COMPANIONS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal", ".gpkg-journal")}


def read_layer(file: Path, start: bytes, layer: str | int | None) -> pd.DataFrame:
    suffix = file.suffix.lower()
    if not re.match(LAYER_STARTS[suffix], start, re.DOTALL):
        raise _misnamed(file)
    if suffix == ".geojson":
        refuse_linked_system(file)
    if suffix == ".gpkg":
        refuse_outside_tables(file)
    geopandas = import_geopandas(file)
    with _plainly_named(file) as plain:
        source, layers = _source_and_layers(plain, file)
        if layer is None and layers.geometry_type.notna().any():
            layers = layers[layers.geometry_type.notna()]
        # Some formats name their one layer after the file.
        names = {file.stem if name == plain.stem else name: name for name in layers["name"]}
        return geopandas.read_file(source, layer=names[choose(list(names), layer, file.name, "layer")])


def _misnamed(file: Path) -> InputError:
    return InputError(f"{file.name} is not the {file.suffix.lower()} file that its name suggests. Export it again.")


def _source_and_layers(plain: Path, file: Path) -> tuple[str, pd.DataFrame]:
    """The name by which GDAL opens the file with its own driver and no other, and the file's layers."""
    geopandas, suffix = import_geopandas(file), file.suffix.lower()
    if suffix != ".geojson":
        source = f'GPKG:"{plain.as_posix()}"' if suffix == ".gpkg" else str(plain)
        return source, geopandas.list_layers(source)
    faults = []
    for driver in _json_drivers(plain):
        try:
            return f"{driver}:{plain}", geopandas.list_layers(f"{driver}:{plain}")
        except RuntimeError as error:
            faults.append(error)
    raise InputError(
        f"{file.name} cannot be read as GeoJSON ({faults[0]}). It must hold the features itself, and not point to "
        "other files. Export it again."
    )


def _json_drivers(file: Path) -> tuple[str, ...]:
    """Several kinds of JSON are given the name .geojson. The likeliest comes first."""
    raw = file.read_bytes()
    start = raw[:_SNIFFED]
    if _NEXT_RECORD.search(raw):
        return ("GeoJSONSeq", "GeoJSON")
    if re.search(rb'"(conformsTo|coordRefSys)"\s*:', start):
        return ("JSONFG", "GeoJSON")
    if re.search(rb'"type"\s*:\s*"Topology"', start):
        return ("TopoJSON", "GeoJSON")
    if re.search(rb'"(geometryType|fieldAliases|attributes)"\s*:', start) and b'"Feature' not in start:
        return ("ESRIJSON", "GeoJSON")
    return ("GeoJSON",)


def companions(file: str, others: list[str]) -> list[str]:
    """Those of the other files that hold a part of this one, such as a shapefile's attributes."""
    suffix = Path(file).suffix
    stem, endings = file.removesuffix(suffix), _COMPANIONS.get(suffix.lower(), ())
    return [other for other in others if other.startswith(stem) and other.removeprefix(stem).lower() in endings]


@contextlib.contextmanager
def _plainly_named(file: Path) -> Iterator[Path]:
    """The file, or a copy if its path would be cut short: pyogrio takes a!b.gpkg for b.gpkg, and a;b.gpkg for a."""
    if set(str(file)).isdisjoint('!;"\t\r\n'):
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        stem, source = Path(folder).name, file.resolve()
        plain = Path(shutil.copyfile(source, Path(folder, stem + file.suffix)))
        for name in companions(source.name, [other.name for other in source.parent.iterdir()]):
            shutil.copyfile(source.with_name(name), Path(folder, stem + name.removeprefix(source.stem)))
        yield plain


def import_geopandas(file: Path) -> Any:
    return geo_library("geopandas", f"Reading {file.name}")
