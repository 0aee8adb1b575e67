"""Commands that look at dependence before any fit."""

from typing import Annotated

from typer import Argument, Option

from spatbin_jax.api import lorelogram as find_lorelogram
from spatbin_jax.api import spatial_odds_ratio
from spatbin_jax.cli.groups import Group, reading, with_options
from spatbin_jax.cli.options import Coords, Data, Json, LonLat, Plot, Trials
from spatbin_jax.cli.output import FIGURES, check_destinations, print_json, save_figure

Response = Annotated[str, Argument(help="The yes/no column.")]


@with_options(read=reading)
def lorelogram(
    data: Data,
    response: Response,
    *,
    coords: Coords = None,
    lonlat: LonLat = None,
    trials: Trials = None,
    bins: Annotated[int, Option(help="The number of distance bins.")] = 10,
    max_distance: Annotated[float | None, Option(help="Where the last bin ends.")] = None,
    read: Group,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Log cross-ratios by distance, and a suggested cut-off.

    Example: spatbin lorelogram frogs.csv pres.abs --coords easting,northing --plot lorelogram.png
    """
    check_destinations([data], (plot, FIGURES))
    table = read(data)
    result = find_lorelogram(
        response, table, coords=coords, lonlat=lonlat, trials=trials, bins=bins, max_distance=max_distance
    )
    if json:
        print_json({"alpha": result.alpha, "cutoff": result.cutoff, "bins": result.table.to_dict("records")})
    else:
        print(result)
    save_figure(result.plot, plot)


@with_options(read=reading)
def odds_ratio(
    data: Data,
    response: Response,
    *,
    coords: Coords = None,
    lonlat: LonLat = None,
    max_lag: Annotated[int, Option(help="The longest lag, in cells.")] = 10,
    read: Group,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Odds ratios on a lattice by lag and direction, and suggested Grids for the two-scale model.

    Example: spatbin odds-ratio field.csv disease --coords col,row --plot odds.png
    """
    check_destinations([data], (plot, FIGURES))
    table = read(data)
    result = spatial_odds_ratio(response, table, coords=coords, lonlat=lonlat, max_lag=max_lag)
    if json:
        print_json({"lags": result.table.to_dict("records"), "suggestions": result.suggestions.to_dict("records")})
    else:
        print(result)
    save_figure(result.plot, plot)
