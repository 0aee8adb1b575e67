"""One band of a GeoTIFF, read a window at a time."""

import contextlib
import numbers
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.pixels import PixelGrid
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.links import TIFF_STARTS, checked_side_files, refuse_linked_overviews
from spatbin_jax.errors import InputError, Message
from spatbin_jax.runtime.files import local_file

GEOTIFFS = (".tif", ".tiff")

_WITH_BAND = re.compile(r"(.+\.tiff?):(.+)", re.IGNORECASE)
_OTHER_RASTERS = (".asc", ".grd", ".img", ".nc", ".vrt", ".bil")

# The most cells that are read at once, and the side of the squares in which scattered places are looked up.
_MOST_READ, _TILE = 4_000_000, 1024

# By default GDAL keeps what it has read until that fills a twentieth of the machine's memory.
_CACHE_BYTES = 128 * 2**20

# A fourth band is judged from this many cells a side.
_SAMPLED = 256

# From one value to the next, a colour ramp's red, green and blue change by no more than this, out of 255.
_RAMP_STEP = 32


def file_and_band(given: Any) -> tuple[Any, Any]:
    """From a path, a (path, band) pair, or a text such as "stack.tif:2"."""
    if isinstance(given, tuple | list) and len(given) == 2:
        return given[0], given[1]
    if isinstance(given, str) and not os.path.exists(given) and (found := _WITH_BAND.fullmatch(given)):
        return found[1], found[2]
    return given, None


def names_a_raster(given: Any) -> bool:
    path = file_and_band(given)[0]
    return isinstance(path, str | os.PathLike) and os.fspath(path).lower().endswith(GEOTIFFS + _OTHER_RASTERS)


def are_rasters(new: Any) -> bool:
    """Whether this is rasters by name, and not a table's columns by name."""
    return isinstance(new, Mapping) and (not new or any(map(names_a_raster, new.values())))


@contextlib.contextmanager
def gdal() -> Iterator[Any]:
    """rasterio, set up to use little memory."""
    rasterio = geo_library("rasterio", "A GeoTIFF")
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.simplefilter("ignore", rasterio.errors.NodataShadowWarning)
        # rasterio multiplies transforms in a way that the affine library has begun to frown on.
        warnings.filterwarnings("ignore", category=PendingDeprecationWarning, module="rasterio|affine")
        yield rasterio


class Raster:
    def __init__(self, dataset: Any, band: int, file: str) -> None:
        self._dataset, self._band, self.file = dataset, band, file
        system = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None
        self.grid = PixelGrid(tuple(dataset.transform)[:6], dataset.width, dataset.height, system)
        self._scale, self._offset = dataset.scales[band - 1], dataset.offsets[band - 1]
        self.has_palette = dataset.colorinterp[band - 1].name == "palette"
        self.is_whole = np.dtype(dataset.dtypes[band - 1]).kind in "iu" and (self._scale, self._offset) == (1, 0)
        # GDAL's mask is only the first that a file has of a mask band, a no-data value and an alpha band. All count.
        self._has_mask = not {"alpha", "all_valid"} & {flag.name for flag in dataset.mask_flag_enums[band - 1]}
        self._no_data = _stored_no_data(dataset, band)
        self.alpha_band = _alpha_band(dataset, band)

    def has_ramp(self, least: int, most: int) -> bool:
        """Whether the palette's colours shade into each other between these values, as a measurement's do."""
        palette = self._dataset.colormap(self._band)
        colours = np.array([palette.get(value, (0, 0, 0))[:3] for value in range(least, most + 1)])
        steps = np.abs(np.diff(colours, axis=0)).max(axis=1)
        return bool(np.mean((steps > 0) & (steps <= _RAMP_STEP)) > 0.5)

    def or_in(self, system: str | None) -> Self:
        """This raster, taken to be in that reference system if it states none."""
        self.grid = replace(self.grid, system=self.grid.system or system)
        return self

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """With the band's scale and offset applied, and NaN for no data."""
        window = (int(rows.start), int(rows.stop)), (int(columns.start), int(columns.stop))
        try:
            values = self._dataset.read(self._band, window=window, out_dtype="float64")
            valid = np.isfinite(values) & (values != self._no_data)
            if self._has_mask:
                valid &= self._dataset.read_masks(self._band, window=window) > 0
            if self.alpha_band is not None:
                valid &= self._dataset.read(self.alpha_band, window=window) > 0
        except OSError as error:
            raise _damaged(self.file, error) from error
        return np.where(valid, values, np.nan) * self._scale + self._offset

    def at(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The value of the cell that holds each of these pixel coordinates, and NaN outside the raster."""
        found, inside = np.full(np.shape(columns), np.nan), self.grid.holds(columns, rows)
        if inside.any():
            found[inside] = self._in_cells(columns[inside].astype(np.int64), rows[inside].astype(np.int64))
        return found

    def _in_cells(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        left, right, top, bottom = columns.min(), columns.max() + 1, rows.min(), rows.max() + 1
        if (right - left) * (bottom - top) <= _MOST_READ:
            return self.read(slice(top, bottom), slice(left, right))[rows - top, columns - left]
        found, tiles = np.empty(len(rows)), rows // _TILE * self.grid.width + columns // _TILE
        order = np.argsort(tiles, kind="stable")
        for some in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
            found[some] = self._in_cells(columns[some], rows[some])
        return found


def _damaged(file: str, error: OSError) -> InputError:
    return InputError(f"{file} is cut short or damaged ({error}). Copy it again.")


def _stored_no_data(dataset: Any, band: int) -> float:
    """The no-data value as the band's cells hold it, or NaN."""
    value = dataset.nodatavals[band - 1]
    if value is None:
        return np.nan
    with np.errstate(over="ignore"):
        return float(np.float32(value) if dataset.dtypes[band - 1] == "float32" else value)


def _alpha_band(dataset: Any, band: int) -> int | None:
    """The band whose zeros mark this one's gaps."""
    last = dataset.count
    if band == last or dataset.colorinterp[-1].name != "alpha":
        return None
    if last != 4 or dataset.dtypes[-1] != "uint8":
        return last
    # GDAL calls the last of any four bands of bytes alpha, unless it is told not to. A true one is opaque, or clear.
    is_named = "alpha" not in (dataset.descriptions[-1] or "alpha").lower()
    if is_named or "alpha" not in {flag.name for flag in dataset.mask_flag_enums[band - 1]}:
        return None
    sample = dataset.read(last, out_shape=(min(dataset.height, _SAMPLED), min(dataset.width, _SAMPLED)))
    return last if np.count_nonzero(sample == 255) > np.count_nonzero(sample) / 2 else None


def _band_number(dataset: Any, band: Any, name: str, file: str) -> int:
    names = list(dataset.descriptions)
    if band is None and dataset.count == 1:
        return 1
    if names.count(name if band is None else band) == 1:
        return names.index(name if band is None else band) + 1
    whole = isinstance(band, numbers.Integral) or (isinstance(band, str) and band.isdecimal())
    if whole and 1 <= int(band) <= dataset.count:
        return int(band)
    fault = f"has {dataset.count} bands" if band is None else f"has no single band {band!r}"
    choices = listing([one or number for number, one in enumerate(names, 1)], 12)
    raise InputError(f"{file} {fault}. Choose one of {choices}, by its name or its number from 1, as in '{file}:1'.")


@contextlib.contextmanager
def opened(given: Any, name: str) -> Iterator[Raster]:
    """`name` is what the raster is called. A band of that name is chosen if `given` names none."""
    path, band = file_and_band(given)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The raster {name!r} must be the path of a GeoTIFF, not {type(path).__name__}.")
    file = local_file(path)
    with file.open("rb") as stream:
        if not stream.read(4).startswith(TIFF_STARTS):
            raise InputError(f"{file.name} is not a GeoTIFF. Convert it: gdal_translate {file.name} {file.stem}_2.tif")
    sides = checked_side_files(file)
    with gdal() as rasterio:
        for side in sides:
            # A damaged side file is passed over here, as it is by GDAL.
            with contextlib.suppress(OSError), _as_tiff(rasterio, side) as dataset:
                refuse_linked_overviews(dataset, side.name)
        try:
            dataset = _as_tiff(rasterio, file)
        except OSError as error:
            raise _damaged(file.name, error) from error
        with dataset:
            refuse_linked_overviews(dataset, file.name)
            if dataset.transform.is_identity or dataset.transform.is_degenerate:
                raise InputError(f"{file.name} does not say where its cells lie. Export it again as a GeoTIFF.")
            if "complex" in dataset.dtypes[0]:
                raise InputError(f"{file.name} holds complex numbers. Export the part that you need.")
            try:
                raster = Raster(dataset, _band_number(dataset, band, name, file.name), file.name)
            except OSError as error:
                raise _damaged(file.name, error) from error
            yield raster


def _as_tiff(rasterio: Any, file: os.PathLike[str]) -> Any:
    return rasterio.open(file, driver="GTiff")


@contextlib.contextmanager
def all_opened(rasters: Any) -> Iterator[dict[str, Raster]]:
    if not isinstance(rasters, Mapping) or not all(isinstance(name, str) for name in rasters):
        raise InputError(Message("`rasters` must give each a name, as in {}.", "{'evi': 'evi.tif'}"))
    with contextlib.ExitStack() as stack:
        yield {name: stack.enter_context(opened(given, name)) for name, given in rasters.items()}
