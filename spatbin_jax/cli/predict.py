"""`spatbin predict`."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from spatbin_jax.cli.groups import Group, reading, with_options
from spatbin_jax.cli.options import At, Crs, Exceed, Json, Level, Plot, Raster, SavedFit
from spatbin_jax.cli.output import FIGURES, check_destinations, print_json, save_figure
from spatbin_jax.cli.sources import GivenSites, Groups, chosen_groups, open_fit
from spatbin_jax.cli.tables import TABLES, beside, check_layer, deliver
from spatbin_jax.data.geo.areas import read_areas
from spatbin_jax.data.reading.rasters import GEOTIFFS, are_rasters
from spatbin_jax.errors import InputError
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.plots.prediction import map_figure
from spatbin_jax.results.display import printable
from spatbin_jax.results.maps.cells import NewSites
from spatbin_jax.results.maps.geotiff import write_surface
from spatbin_jax.results.maps.mapping import MapRequest, mapped
from spatbin_jax.results.maps.prediction import predicted


@with_options(read=reading)
def predict(
    fit: SavedFit,
    new: Annotated[
        Path | None, Argument(help="A table of new sites. With none, the cells of --raster, or a grid over the region.")
    ] = None,
    *,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Write .csv, .parquet, .gpkg, or a .tif map.")
    ] = None,
    crs: Crs = None,
    plot: Plot = None,
    borders: Annotated[Path | None, Option(metavar="FILE", help="Polygons to draw on the figure.")] = None,
    json: Json = False,
    raster: Raster = None,
    grid: Annotated[int | None, Option(metavar="N", help="The grid's cells along its longer side: 100.")] = None,
    spacing: Annotated[float | None, Option(help="Or the distance between them.")] = None,
    at: At = None,
    groups: Groups = None,
    level: Level = 0.95,
    exceed: Exceed = None,
    median: Annotated[bool, Option("--median", help="Add the median of each site's probability.")] = False,
    marginal: Annotated[bool, Option("--marginal", help="From the covariates alone, not the responses near.")] = False,
    read: Group,
) -> None:
    """Probabilities with intervals, at new sites, on rasters or on a grid.

    The table goes to standard output, unless --output or --plot is given.

    Example: spatbin predict frogs.spatbin --output risk.csv --plot risk.png
    """
    given, wanted = GivenSites(new, raster, at, read), Wanted(level, marginal, exceed, median)
    check_destinations([fit, borders, *given.files], (output, TABLES + GEOTIFFS), (plot, FIGURES))
    as_map = output is not None and output.suffix.lower() in GEOTIFFS
    if borders is not None and plot is None:
        raise InputError("--borders are drawn on a figure. Give --plot too.")
    places_sites = bool(as_map or raster or borders)
    check_layer(output, None if places_sites else crs)
    saved = open_fit(fit, crs if places_sites else None)
    polygons = None if borders is None else read_areas(borders)
    sites, rasters, held = given.for_fit(saved, set())
    if new is not None and (grid is not None or spacing is not None):
        raise InputError(f"--grid and --spacing make new sites. Leave them out, or leave out {new.name}.")
    chosen = chosen_groups(groups)
    if are_rasters(sites):
        if grid is not None or spacing is not None:
            raise InputError("The first --raster sets the grid. Leave out --grid and --spacing.")
        if not as_map and (output is not None or plot is None):
            raise InputError(
                "Predictions on rasters are a map. Give --output a name that ends in .tif, or give --plot."
            )
        if output is not None:
            saved.predict_raster(sites, output, **wanted._asdict(), at=held, groups=chosen)
        _name_output(output, json)
        request = MapRequest(sites, exceed, level, marginal, at=held, groups=chosen)
        save_figure(lambda: map_figure(mapped(saved, request), polygons), plot)
        return
    table = saved.grid(grid, spacing, held) if sites is None else sites
    surface = predicted(saved, NewSites(table, None if sites is None else held, chosen, rasters), wanted)
    if new is None and surface.held:
        print(printable(f"note: the grid has {surface.held}. Change that with --at."), file=sys.stderr)
    if output is not None and as_map:
        write_surface(surface, output, wanted)
        _name_output(output, json)
    elif output is not None or json or plot is None:
        coords = np.full((len(table), 2), np.nan)
        coords[surface.rows.kept] = surface.rows.coords
        deliver(beside(table, surface.table), coords, saved.design, output, crs, json)
    save_figure(lambda: map_figure(surface, polygons), plot)


def _name_output(output: Path | None, json: bool) -> None:
    if json:
        print_json({"output": output and str(output)})
