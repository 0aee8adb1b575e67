"""`spatbin aggregate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spatbin_jax.cli.groups import Group, reading, with_options
from spatbin_jax.cli.options import At, Crs, Exceed, Json, Level, Output, Plot, Raster, Report, SavedFit, Seed
from spatbin_jax.cli.output import FIGURES, PAGES, check_destinations, save_figure
from spatbin_jax.cli.sources import NewSites, files_of, open_fit
from spatbin_jax.cli.tables import TABLES, deliver_areas
from spatbin_jax.errors import InputError
from spatbin_jax.plots.areas import ranking_figure
from spatbin_jax.plots.decisions import decision_sections
from spatbin_jax.plots.report import write_report
from spatbin_jax.results.maps import areas
from spatbin_jax.results.maps.mapping import MapRequest


@with_options(read=reading)
def aggregate(
    fit: SavedFit,
    new: Annotated[Path | None, Argument(help="A table of new sites. With none, the cells of --raster.")] = None,
    *,
    by: Annotated[str, Option(metavar="FILE|COLUMN", help="Polygons; or a column or GeoTIFF that names the areas.")],
    label: Annotated[str | None, Option(metavar="COLUMN", help="The polygons' column of names.")] = None,
    weights: Annotated[
        str | None, Option(metavar="FILE|COLUMN", help="Counts, such as people. By default km², or one a row.")
    ] = None,
    raster: Raster = None,
    at: At = None,
    crs: Crs = None,
    exceed: Exceed = None,
    level: Level = 0.95,
    draws: Annotated[int, Option(help="The joint draws behind the intervals.")] = areas.DRAWS,
    seed: Seed = 0,
    output: Output = None,
    plot: Plot = None,
    report: Report = None,
    json: Json = False,
    read: Group,
) -> None:
    """The probability and the total in each area, with intervals.

    Without --output, the table goes to standard output. --plot ranks the areas.

    Example: spatbin aggregate fit.spatbin --raster evi=evi.tif --by districts.gpkg --weights people.tif --exceed 0.2
    """
    given = NewSites(new, raster, at, read)
    check_destinations([fit, *given.files, *files_of(by, weights)], (output, TABLES), (report, PAGES), (plot, FIGURES))
    saved = open_fit(fit, crs)
    sites, rasters, held = given.for_fit(saved, {weights or ""})
    if sites is None:
        raise InputError("Give a table of new sites, or --raster NAME=FILE.")
    asked = areas.Aggregation(sites, by, weights, exceed, level, label, held, draws, seed, rasters)
    table = areas.aggregate(saved, asked, geometry=True)
    deliver_areas(table, output, json)
    save_figure(lambda: ranking_figure(table, str(saved.design.response)), plot)
    if report is not None:
        request = MapRequest(sites, exceed, level, at=held, rasters=rasters)
        write_report(saved, saved.check, report, leading=decision_sections(saved, request, table))
