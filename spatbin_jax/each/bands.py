"""One GeoTIFF with a band for each response."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.rasters import GEOTIFFS, are_rasters, file_and_band, gdal
from spatbin_jax.each.turns import for_each
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.fit import Fit
from spatbin_jax.options import check_choice
from spatbin_jax.results.display import printable
from spatbin_jax.results.maps.geotiff import _SIDE_FILES
from spatbin_jax.runtime.files import check_writable, replacing


def write_bands(fits: Mapping[str, Fit], rasters: Any, path: Path, band: str | None, options: dict[str, Any]) -> None:
    """Each fit writes its own map a window at a time, and these are joined, so that no map is held in memory."""
    band = _chosen_band(band, options.get("exceed"))
    _check_destination(path, rasters)
    if band == "median":
        options = options | {"median": True}
    if rasters is None:
        rasters = _one_grid(fits, options.get("at"))
        options = options | {"at": None}
    with tempfile.TemporaryDirectory() as folder:

        def write_one(name: str) -> Path:
            # It has the final name, since warnings quote it.
            file = Path(tempfile.mkdtemp(dir=folder), path.name)
            fits[name].predict_raster(rasters, file, **options)
            return file

        files, _ = for_each(list(fits), write_one, "mapped")
        _join(files, band, path)


def _chosen_band(band: str | None, exceed: float | None) -> str:
    if band is None:
        return "probability" if exceed is None else "exceedance"
    check_choice("band", band, ("probability", "lower", "upper", "median", "exceedance"))
    if (band == "exceedance") != (exceed is not None):
        raise InputError(Message("`exceed` and band='exceedance' go together. Give both, or neither."))
    return band


def _check_destination(path: Path, rasters: Any) -> None:
    if path.suffix.lower() not in GEOTIFFS:
        raise InputError(f"The name {path.name} must end in {' or '.join(GEOTIFFS)}.")
    check_writable(path)
    if path.exists() and are_rasters(rasters):
        inputs = [Path(os.path.expanduser(file_and_band(one)[0])) for one in rasters.values()]
        if any(one.exists() and path.samefile(one) for one in inputs):
            raise InputError(f"{path} is an input, and would be overwritten. Choose another name.")


def _one_grid(fits: Mapping[str, Fit], at: Any) -> pd.DataFrame:
    """That of the response with the most rows. Missing values can give each fit another, and bands must share one."""
    fullest = max(fits, key=lambda name: fits[name].nobs)
    covered = fits[fullest].source.kept
    if others := [name for name, fit in fits.items() if np.any(fit.source.kept & ~covered)]:
        warn(
            f"The bands share the grid of {fullest!r}, which lacks some rows of {listing(others)} and may not reach "
            "their sites. To choose the cells, give a raster.",
            DataWarning,
        )
    return fits[fullest].grid(at=at)


def _join(files: Mapping[str, Path], band: str, path: Path) -> None:
    with gdal() as rasterio, replacing(path) as draft:
        with rasterio.open(next(iter(files.values()))) as first:
            # Bands are stored apart, so that writing one does not compress the others again.
            profile = dict(first.profile) | {"count": len(files), "interleave": "band", "predictor": 3}
            tags = first.tags()
        tags["formula"] = "~" + tags["formula"].rpartition("~")[2]
        with rasterio.open(draft, "w", bigtiff="if_safer", **profile) as joined:
            joined.descriptions = [printable(name) for name in files]
            joined.update_tags(**tags, band=band)
            for number, file in enumerate(files.values(), 1):
                with rasterio.open(file) as single:
                    source = single.descriptions.index(band) + 1
                    for _, window in single.block_windows(source):
                        joined.write(single.read(source, window=window), number, window=window)
        _check_every_band(rasterio, draft, path)
    for ending in _SIDE_FILES:
        Path(f"{path}{ending}").unlink(missing_ok=True)


def _check_every_band(rasterio: Any, draft: Path, path: Path) -> None:
    """GDAL raises nothing if the disk fills as the file closes, and here the last tiles are the last band's alone."""
    try:
        with rasterio.open(draft, driver="GTiff") as file:
            for _, window in file.block_windows(1):
                file.read(window=window)
    except OSError as error:
        raise OSError(f"{path} could not be written whole, so nothing was changed. Check the free space.") from error
