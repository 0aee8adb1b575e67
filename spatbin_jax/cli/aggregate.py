"""`spatbin aggregate`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spatbin_jax.cli.groups import Group, reading, with_options
from spatbin_jax.cli.options import At, Crs, Exceed, Json, Level, Output, Plot, Raster, Report, SavedFit, Seed
from spatbin_jax.cli.output import FIGURES, PAGES, check_destinations, save_figure
from spatbin_jax.cli.sources import GivenSites, Groups, chosen_groups, files_of, open_fit
from spatbin_jax.cli.tables import TABLES, deliver_areas
from spatbin_jax.errors import InputError
from spatbin_jax.plots.areas import ranking_figure
from spatbin_jax.plots.decisions import decision_sections
from spatbin_jax.plots.report import write_report
from spatbin_jax.results.maps import areas
from spatbin_jax.results.maps.mapping import MapRequest

BY = Option(metavar="FILE|COLUMN,...", help="Polygons, a GeoTIFF or a column that names the areas; then more columns.")
Label = Annotated[str | None, Option(metavar="COLUMN", help="The polygons' column of names.")]
Weights = Annotated[
    str | None, Option(metavar="FILE|COLUMN", help="Counts, such as people. By default km², or one a row.")
]
Draws = Annotated[int, Option(help="The joint draws behind the intervals.")]


def divisions_of(by: str) -> list[str]:
    return [by] if os.path.exists(by) else by.split(",")


@with_options(read=reading)
def aggregate(
    fit: SavedFit,
    new: Annotated[Path | None, Argument(help="A table of new sites. With none, the cells of --raster.")] = None,
    *,
    by: Annotated[str, BY],
    label: Label = None,
    weights: Weights = None,
    raster: Raster = None,
    at: At = None,
    groups: Groups = None,
    crs: Crs = None,
    exceed: Exceed = None,
    level: Level = 0.95,
    draws: Draws = areas.DRAWS,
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
    given = GivenSites(new, raster, at, read)
    parts = divisions_of(by)
    check_destinations(
        [fit, *given.files, *files_of(*parts, weights)], (output, TABLES), (report, PAGES), (plot, FIGURES)
    )
    saved = open_fit(fit, crs)
    sites, rasters, held = given.for_fit(saved, {weights or ""}, labels=(by, *parts))
    if sites is None:
        raise InputError("Give a table of new sites, or --raster NAME=FILE.")
    # A column's own name may have a comma in it.
    divisions, chosen = by if by in sites or len(parts) == 1 else parts, chosen_groups(groups)
    asked = areas.Aggregation(sites, divisions, weights, exceed, level, label, held, draws, seed, rasters, chosen)
    table = areas.aggregate(saved, asked, geometry=True)
    deliver_areas(table, output, json)
    save_figure(lambda: ranking_figure(table, saved.outcome), plot)
    if report is not None:
        request = MapRequest(sites, exceed, level, at=held, rasters=rasters, groups=chosen)
        write_report(saved, saved.check, report, leading=decision_sections(saved, request, table))
