"""Tables of results, as CSV, Parquet, GeoPackage or JSON."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.cli.geopackage import replacing_geopackage
from spatbin_jax.cli.output import print_json
from spatbin_jax.data import Design
from spatbin_jax.data.geo.locations import active_geometry, as_layer
from spatbin_jax.data.geo.reference_systems import known_crs, working_crs
from spatbin_jax.data.reading.cells import label, plain_number
from spatbin_jax.errors import DataWarning, InputError, warn
from spatbin_jax.fit import Fit
from spatbin_jax.results.display import printable
from spatbin_jax.runtime.files import replacing

TABLES = (".csv", ".parquet", ".gpkg")

_MOST_FIELDS = 1900


def check_layer(output: Path | None, crs: str | None, columns: int = 0) -> None:
    """Refuse before the work is done, not after."""
    if output is not None and output.suffix.lower() == ".gpkg":
        as_layer(pd.DataFrame(index=[0]), np.zeros((1, 2)), crs)
        if columns > _MOST_FIELDS:
            raise InputError(f"A GeoPackage takes {_MOST_FIELDS:,} data sets at most. Write .parquet or .csv.")
    elif crs is not None:
        raise InputError("--crs labels a GeoPackage. Leave it out, or give --output a name that ends in .gpkg.")


def _renamed(table: pd.DataFrame, reserved: Any) -> pd.DataFrame:
    """With no two names alike, even in case, which a GeoPackage ignores. An input column gives way."""
    taken, names = {name.casefold() for name in reserved}, []
    for name in map(str, table.columns):
        while name.casefold() in taken:
            name += "_input"
        taken.add(name.casefold())
        names.append(name)
    return table.set_axis(names, axis=1)


def beside(table: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The user's columns, then the results."""
    if not isinstance(table.index, pd.RangeIndex) and any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    return _renamed(table, results).reset_index(drop=True).join(results.reset_index(drop=True))


def fitted_rows(fit: Fit, results: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Results for the rows that a fit used, after each one's number in the data and its place; and the places."""
    coords, rows = fit.source.coords, pd.DataFrame({"data_row": np.flatnonzero(fit.source.kept) + 1})
    if not fit.design.located:
        return beside(rows, results), coords
    if fit.design.coords is None:
        return as_layer(beside(rows, results), coords, fit.design.crs), coords
    return beside(rows.join(_renamed(pd.DataFrame(coords, columns=fit.design.coords), rows)), results), coords


def _with_text(table: pd.DataFrame, change: Any) -> pd.DataFrame:
    """With every column but numbers, times and the points made text, and its cells changed."""
    table, points = table.copy(deep=False), getattr(active_geometry(table), "name", None)
    for name, column in table.items():
        if column.dtype.kind not in "biufM" and name != points:
            cells = pd.Series(column.to_numpy(object), index=table.index, dtype=object)
            table[name] = cells.map(lambda cell: change(str(cell)), na_action="ignore")
    return table


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if runs and plain_number(text) is None else text


def _flat(table: pd.DataFrame, design: Design) -> pd.DataFrame:
    """With columns of coordinates, in degrees or in the points' own plane, in place of any points."""
    if (geometry := active_geometry(table)) is None:
        return table
    table = pd.DataFrame(table.drop(columns=geometry.name))
    if design.coords is not None:
        return table
    if (crs := working_crs(geometry)) is not None:
        geometry = geometry.to_crs(crs)
    degrees = design.lonlat if crs is None else crs.is_geographic
    places = pd.DataFrame(
        geometry.bounds.to_numpy()[:, :2], columns=["longitude", "latitude"] if degrees else ["x", "y"]
    )
    return places.join(_renamed(table, places))


def _write_csv(table: pd.DataFrame, destination: Any, shown: Any = str) -> None:
    safe = _with_text(table, lambda text: shown(_inert(text)))
    # On Windows a text stream turns each \n into \r\n by itself.
    ending = None if isinstance(destination, Path) else "\n"
    header = [shown(_inert(name)) for name in table.columns]
    safe.to_csv(destination, index=False, header=header, lineterminator=ending)


def _write_layer(table: pd.DataFrame, coords: np.ndarray, design: Design, path: Path, crs: str | None) -> None:
    layer: Any = _with_text(table, str)
    if active_geometry(layer) is None:
        if not design.located and (polygons := design.polygons) is not None and polygons.labels.name in layer:
            places = polygons.labels.get_indexer(layer[polygons.labels.name].map(label))
            shapes = np.append(polygons.shapes, np.array([None]))[places]
            return _write_geopackage(replace(polygons, shapes=shapes).as_layer(_renamed(layer, ["geometry"])), path)
        if not design.located:
            raise InputError(
                "These rows have no coordinates, so they cannot be a layer. Write a .csv or .parquet file."
            )
        layer = as_layer(_renamed(layer, ["geometry"]), coords, crs or design.system)
    elif known_crs(layer) is None:
        layer = layer.set_crs(crs or (design.system if design.coords is None else None), allow_override=True)
    elif crs is not None:
        warn(f"The points have their own reference system, {layer.crs.name}, so --crs was not used.", DataWarning)
    _write_geopackage(layer, path)


def _write_geopackage(layer: Any, path: Path) -> None:
    if layer.crs is None:
        warn(f"{path.name} has no reference system, so a GIS cannot place it. Give one with --crs.", DataWarning)
    # The format's integers are signed, so longer identifiers keep their digits as text.
    too_long = [name for name, column in layer.items() if column.dtype.kind == "u" and (column >= 2**63).any()]
    layer = layer.astype(dict.fromkeys(too_long, "string"))
    # The format keeps two columns for itself, which must not take the place of the user's.
    own = _renamed(pd.DataFrame(columns=["fid", "geom"]), layer.columns).columns
    name = "layer_" * (not path.stem[0].isalpha() or path.stem.lower().startswith(("gpkg", "sqlite_"))) + path.stem
    with replacing_geopackage(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            layer.to_file(draft, layer=name, driver="GPKG", FID=own[0], GEOMETRY_NAME=own[1])
        except (RuntimeError, ValueError) as error:
            raise InputError(f"This table cannot be a GeoPackage ({error}). Write .parquet or .csv.") from error


def write_table(table: pd.DataFrame, coords: np.ndarray, design: Design, path: Path, crs: str | None) -> None:
    if path.suffix.lower() == ".gpkg":
        _write_layer(table, coords, design, path, crs)
    else:
        write_file(table if path.suffix.lower() == ".parquet" else _flat(table, design), path)


def write_file(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as draft:
        if path.suffix.lower() == ".parquet":
            table.to_parquet(draft, index=False)
        else:
            _write_csv(table, draft)


def _print_csv(table: pd.DataFrame) -> None:
    _write_csv(table, sys.stdout, printable if sys.stdout.isatty() else str)


def deliver(
    table: pd.DataFrame, coords: np.ndarray, design: Design, path: Path | None, crs: str | None, json: bool
) -> None:
    """To a file if one is named, and otherwise to standard output."""
    if path is not None:
        write_table(table, coords, design, path, crs)
        if json:
            print_json({"output": str(path), "rows": len(table)})
    elif json:
        print_json(_flat(table, design).to_dict("records"))
    else:
        _print_csv(_flat(table, design))


def deliver_areas(table: pd.DataFrame, path: Path | None, json: bool) -> None:
    """As `deliver`, for a table from `aggregate`. Only a GeoPackage gets the polygons."""
    geometry = active_geometry(table)
    results = pd.DataFrame(table if geometry is None else table.drop(columns=geometry.name))
    names = [name or "area" for name in table.index.names]
    flat = beside(table.index.to_frame(index=False, name=names if len(names) > 1 else names[0]), results)
    if path is None and json:
        print_json(flat.to_dict("records"))
    elif path is None:
        _print_csv(flat)
    elif path.suffix.lower() != ".gpkg":
        write_file(flat, path)
    elif geometry is None:
        raise InputError("A GeoPackage needs polygons, and --by gives none. Write .csv or .parquet.")
    else:
        layer = _with_text(_renamed(flat, ["geometry"]), str)
        _write_geopackage(type(table)(layer, geometry=geometry.array, crs=geometry.crs), path)
    if path is not None and json:
        print_json({"output": str(path), "rows": len(table)})
