"""`spatbin fit`."""

from typing import Annotated, Any

import typer
from typer import Argument, Option

from spatbin_jax import api
from spatbin_jax.cli.options import (
    Coords,
    Data,
    Decimal,
    Encoding,
    Json,
    LonLat,
    Plot,
    Seed,
    Sheet,
    Trials,
    build_model,
    named_numbers,
    number_or_word,
    numbers_or_word,
)
from spatbin_jax.cli.output import FIGURES, check_destination, print_json, write_figure
from spatbin_jax.data import read_table
from spatbin_jax.inference.optimize import MAX_STEPS
from spatbin_jax.models import MODELS
from spatbin_jax.results.fit import Fit


def _record(result: Fit) -> dict[str, Any]:
    summary = result.summary()
    tables = {name.lower(): table.to_dict("index") for name, table in summary.tables.items()}
    names = "method", "converged", "nobs", "loglik", "criterion", "std_errors", "details"
    head = {"model": result.model.name, "formula": result.design.formula}
    return head | tables | {name: getattr(result, name) for name in names} | {"notes": summary.notes}


def fit(
    data: Data,
    formula: Annotated[str, Argument(help='Such as "present ~ log(distance) + soil".')],
    coords: Coords = None,
    lonlat: LonLat = False,
    trials: Trials = None,
    offset: Annotated[str | None, Option(metavar="COLUMN", help="Added to the linear predictor.")] = None,
    model: Annotated[str, Option(metavar="NAME", help=", ".join(MODELS))] = "probit",
    method: Annotated[str, Option(metavar="NAME", help="One of the model's methods.")] = "auto",
    max_distance: Annotated[float | None, Option(help="Use the pairs within this distance.")] = None,
    neighbors: Annotated[
        int | None, Option(help="Pair each site with this many nearest; autologistic: 4 or 8.")
    ] = None,
    decay: Annotated[str | None, Option(metavar="NAME", help="cross-ratio: inverse or exponential.")] = None,
    min_distance: Annotated[float | None, Option(help="cross-ratio: a floor under distances.")] = None,
    smoothness: Annotated[str | None, Option(metavar="VALUE", help="Matérn: a number, estimate or profile.")] = None,
    nugget: Annotated[bool | None, Option(help="probit: estimate an independent share of the variance.")] = None,
    anisotropy: Annotated[bool | None, Option("--anisotropy", help="Let dependence differ by direction.")] = None,
    centering: Annotated[str | None, Option(metavar="NAME", help="autologistic: half or mean.")] = None,
    spacing: Annotated[str | None, Option(metavar="X[,Y]", help="two-scale: the Grid's spacing, in cells.")] = None,
    origin: Annotated[str | None, Option(metavar="X,Y", help="two-scale: a Grid site, or search.")] = None,
    accelerate: Annotated[bool | None, Option(help="em: solve for the fixed point, or iterate plainly.")] = None,
    block_size: Annotated[int | None, Option(help="blocks: the locations in a block.")] = None,
    block_neighbors: Annotated[int | None, Option(help="blocks: the locations that a block is given.")] = None,
    knots: Annotated[int | None, Option(help="max-stable, and mcmc: knots a side.")] = None,
    nearest: Annotated[int | None, Option(help="max-stable: the knots that a site keeps.")] = None,
    shape: Annotated[str | None, Option(metavar="VALUE", help="max-stable: a number, or estimate.")] = None,
    chains: Annotated[int, Option(help="mcmc: the number of chains.")] = 4,
    warmup: Annotated[int, Option(help="mcmc: iterations of warm-up a chain.")] = 300,
    draws: Annotated[int, Option(help="mcmc: draws a chain.")] = 750,
    start: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Start a spatial parameter here.")] = None,
    fixed: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a spatial parameter.")] = None,
    std_errors: Annotated[
        str,
        Option(metavar="NAME", help="For composite likelihoods: bootstrap, simulation, hac, subsampling, naive."),
    ] = "auto",
    replicates: Annotated[int | None, Option(help="Data sets to simulate for the standard errors.")] = None,
    points: Annotated[int | None, Option(help="genz: a fixed number of quasi-random points.")] = None,
    max_steps: Annotated[int, Option(help="The most steps that the optimiser may take.")] = MAX_STEPS,
    precision: Annotated[str, Option(metavar="NAME", help="blocks and pairwise: float64 or float32.")] = "float64",
    seed: Seed = 0,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Fit a model and print its summary.

    Example: spatbin fit frogs.csv "pres.abs ~ log(distance)" --coords easting,northing
    """
    check_destination(plot, data, FIGURES)
    table = read_table(data, sheet=sheet, decimal=decimal, encoding=encoding)
    chosen = build_model(
        model,
        max_distance=max_distance,
        neighbors=neighbors,
        decay=decay,
        min_distance=min_distance,
        smoothness=number_or_word(smoothness),
        nugget=nugget,
        anisotropy=anisotropy,
        centering=centering,
        spacing=numbers_or_word("--spacing", spacing),
        origin=numbers_or_word("--origin", origin, "search"),
        accelerate=accelerate,
        knots=knots,
        block_size=block_size,
        block_neighbors=block_neighbors,
        nearest=nearest,
        shape=number_or_word(shape),
    )
    result = api.fit(
        formula,
        table,
        coords=coords,
        model=chosen,
        method=method,
        lonlat=lonlat,
        trials=trials,
        offset=offset,
        fixed=named_numbers("--fixed", fixed),
        start=named_numbers("--start", start),
        seed=seed,
        std_errors=std_errors,
        replicates=replicates,
        points=points,
        chains=chains,
        warmup=warmup,
        draws=draws,
        max_steps=max_steps,
        precision=precision,
    )
    if json:
        print_json(_record(result))
    else:
        print(result.summary())
    write_figure(result, plot)
    if not result.converged:
        raise typer.Exit(3)
