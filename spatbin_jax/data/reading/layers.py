"""Reading the layers that GIS programs write."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.reading.choosing import choose
from spatbin_jax.errors import InputError

# GDAL goes by content, and some of its formats point at other files or at servers. Only these reach it.
LAYER_STARTS = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a", ".fgb": b"fgb", ".geojson": b"{"}
_COMPANIONS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal", ".gpkg-journal")}


def read_layer(file: Path, start: bytes, layer: str | int | None) -> pd.DataFrame:
    suffix = file.suffix.lower()
    if not start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(LAYER_STARTS[suffix]):
        raise InputError(f"{file.name} is not the {suffix} file that its name suggests. Export it again.")
    geopandas = import_geopandas(file)
    with _plainly_named(file) as plain:
        layers = geopandas.list_layers(plain)
        if layer is None and layers.geometry_type.notna().any():
            layers = layers[layers.geometry_type.notna()]
        # Some formats name their one layer after the file.
        names = {file.stem if name == plain.stem else name: name for name in layers["name"]}
        return geopandas.read_file(plain, layer=names[choose(list(names), layer, file.name, "layer")])


def companions(file: str, others: list[str]) -> list[str]:
    """Those of the other files that hold a part of this one, such as a shapefile's attributes."""
    suffix = Path(file).suffix
    stem, endings = file.removesuffix(suffix), _COMPANIONS.get(suffix.lower(), ())
    return [other for other in others if other.startswith(stem) and other.removeprefix(stem).lower() in endings]


@contextlib.contextmanager
def _plainly_named(file: Path) -> Iterator[Path]:
    """The file, or a copy if its path would be cut short: pyogrio takes a!b.gpkg for b.gpkg, and a;b.gpkg for a."""
    if set(str(file)).isdisjoint("!;\t\r\n"):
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
