"""`spatbin trend`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spatbin_jax.cli.aggregate import BY, Draws, Label, Weights, divisions_of
from spatbin_jax.cli.groups import Group, reading, with_options
from spatbin_jax.cli.options import At, Crs, Json, Level, Output, Plot, Raster, SavedFit, Seed, number_or_word
from spatbin_jax.cli.output import FIGURES, check_destinations, save_figure
from spatbin_jax.cli.sources import GivenSites, Groups, chosen_groups, files_of, open_fit
from spatbin_jax.cli.tables import deliver_areas
from spatbin_jax.results.maps import areas, trends


@with_options(read=reading)
def trend(
    fit: SavedFit,
    new: Annotated[
        Path | None, Argument(help="A table of new sites. With none: --raster's cells, the surveyed sites or a grid.")
    ] = None,
    *,
    times: Annotated[str | None, Option(metavar="A,B,...", help="Surveyed or not; by default the fit's.")] = None,
    baseline: Annotated[str | None, Option(metavar="TIME", help="Changes are from this; by default the first.")] = None,
    by: Annotated[str | None, BY] = None,
    label: Label = None,
    weights: Weights = None,
    raster: Raster = None,
    at: At = None,
    groups: Groups = None,
    crs: Crs = None,
    level: Level = 0.95,
    draws: Draws = areas.DRAWS,
    seed: Seed = 0,
    output: Output = None,
    plot: Plot = None,
    json: Json = False,
    read: Group,
) -> None:
    """The mean probability at each time, and its change, with intervals.

    Without --output, the table goes to standard output.

    Example: spatbin trend birds.spatbin forest.csv --times 2015,2020,2025 --plot trend.png
    """
    given, parts = GivenSites(new, raster, at, read), [] if by is None else divisions_of(by)
    inputs = [fit, *given.files, *files_of(*parts, weights)]
    check_destinations(inputs, (output, (".csv", ".parquet")), (plot, FIGURES))
    saved = open_fit(fit, crs)
    sites, rasters, held = given.for_fit(saved, {weights or ""}, labels=(by or "", *parts))
    divisions = parts if len(parts) > 1 and (sites is None or by not in sites) else by
    chosen = chosen_groups(groups)
    asked = areas.Aggregation(sites, divisions, weights, None, level, label, held, draws, seed, rasters, chosen)
    wanted = None if times is None else list(map(number_or_word, times.split(",")))
    table = trends.trend(saved, asked, wanted, number_or_word(baseline))
    deliver_areas(table, output, json)
    save_figure(lambda: saved.plot_trend(table), plot)
