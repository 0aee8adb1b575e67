"""Predictions as a GeoTIFF, computed and written a window at a time."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.geo.pixels import PixelGrid, grid_of_centres
from spatbin_jax.data.reading.rasters import GEOTIFFS, are_rasters, file_and_band, gdal
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.results.maps.cells import NewSites
from spatbin_jax.results.maps.prediction import Surface, checked, predicted, predictor_of
from spatbin_jax.results.maps.raster_cells import RasterCells, raster_cells
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.files import check_writable, replacing

# A window is whole tiles, so that each tile is compressed once.
_TILE, _WINDOW = 256, 512

# A GIS keeps statistics, overviews and masks in these files. Those of an old map would be shown for the new one.
_SIDE_FILES = (".aux.xml", ".ovr", ".msk")


def _band_names(wanted: Wanted) -> list[str]:
    return ["probability", "lower", "upper", *["exceedance"] * bool(wanted.exceed), *["median"] * wanted.median]


@contextlib.contextmanager
def _writing(path: Path, pixels: PixelGrid, fit: FitRecord, wanted: Wanted) -> Iterator[Callable[..., None]]:
    """A function that writes a table of cells, indexed by their numbers, to one window."""
    names, system = _band_names(wanted), pixels.system or fit.design.system
    if system is None:
        message = "{} has no reference system, so a GIS cannot place it. Give one with `crs`."
        warn(Message(message, path.name), DataWarning)
    shape = {"width": pixels.width, "height": pixels.height, "count": len(names), "dtype": "float32"}
    layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "compress": "deflate", "predictor": 3}
    with gdal() as rasterio, replacing(path) as draft:
        place = {"crs": system, "transform": rasterio.Affine(*pixels.transform), "nodata": np.nan}
        with rasterio.open(draft, "w", driver="GTiff", bigtiff="if_safer", **shape, **layout, **place) as file:
            file.descriptions = names
            exceed = {} if wanted.exceed is None else {"exceed": wanted.exceed}
            file.update_tags(model=fit.model.name, formula=fit.design.formula, level=wanted.level, **exceed)

            def write(table: pd.DataFrame, rows: slice, columns: slice) -> None:
                bands = np.full((len(names), rows.stop - rows.start, columns.stop - columns.start), np.nan, np.float32)
                down, across = np.divmod(table.index.to_numpy(), pixels.width)
                bands[:, down - rows.start, across - columns.start] = table.reindex(columns=names).to_numpy().T
                file.write(bands, window=((rows.start, rows.stop), (columns.start, columns.stop)))

            yield write
        _check_whole(rasterio, draft, path)
    for ending in _SIDE_FILES:
        Path(f"{path}{ending}").unlink(missing_ok=True)


def _check_whole(rasterio: Any, draft: Path, path: Path) -> None:
    """GDAL writes its last tiles as the file closes, and raises nothing if the disk is full by then."""
    try:
        with rasterio.open(draft, driver="GTiff") as file:
            for _, window in file.block_windows(1):
                file.read(1, window=window)
    except OSError as error:
        raise OSError(f"{path} could not be written whole, so nothing was changed. Check the free space.") from error


def _write_cells(cells: RasterCells, path: Path, wanted: Wanted) -> None:
    windows, predictor = list(cells.grid.windows(_WINDOW)), predictor_of(cells.fit)
    with _writing(path, cells.grid, cells.fit, wanted) as write:
        for number, window in enumerate(windows, 1):
            with progress.within(f"Mapping: window {number:,} of {len(windows):,}"):
                progress.report("reading")
                rows, columns = np.mgrid[window].reshape(2, -1)
                table = cells.table(rows * cells.grid.width + columns)
                found = predictor.columns(cells.sites(table)[1], wanted) if len(table) else {}
                write(pd.DataFrame(found, table.index), *window)
        cells.report()


def write_surface(surface: Surface, path: Path, wanted: Wanted) -> None:
    """For new sites that are the centres of a regular grid's cells."""
    design = surface.fit.design
    try:
        pixels, numbers = grid_of_centres(surface.rows.coords, design.lonlat, design.system)
    except InputError:
        raise InputError(
            "A GeoTIFF needs new sites on a regular grid, one to a cell, and these are not. Write a table, or give "
            "the sites of one time."
        ) from None
    table = surface.table[surface.rows.kept].set_axis(numbers)
    with _writing(path, pixels, surface.fit, wanted) as write:
        write(table, slice(0, pixels.height), slice(0, pixels.width))


def predict_raster(fit: FitRecord, asked: NewSites, path: str | os.PathLike[str], wanted: Wanted) -> None:
    if (path := Path(path).expanduser()).suffix.lower() not in GEOTIFFS:
        raise InputError(f"The name {path.name} must end in {' or '.join(GEOTIFFS)}.")
    check_writable(path)
    checked(wanted)
    if not are_rasters(new := asked.new):
        write_surface(predicted(fit, asked, wanted), path, wanted)
        return
    with raster_cells(fit, asked, wanted.marginal) as cells, computing():
        if path.exists() and any(path.samefile(os.path.expanduser(file_and_band(one)[0])) for one in new.values()):
            raise InputError(f"{path} is an input, and would be overwritten. Choose another name.")
        _write_cells(cells, path, wanted)
