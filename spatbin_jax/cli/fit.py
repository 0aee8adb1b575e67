"""`spatbin fit` and `spatbin cv`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from spatbin_jax import api
from spatbin_jax.cli.each import Each, EachOutputs, Maps, Table, named_responses, show_each
from spatbin_jax.cli.groups import Group, assumptions, columns, fitting, reading, refuse_given, with_options
from spatbin_jax.cli.options import (
    At,
    Crs,
    Data,
    DataOrFit,
    Exceed,
    Json,
    Output,
    Plot,
    Raster,
    Report,
    Seed,
    named_rasters,
)
from spatbin_jax.cli.output import FIGURES, PAGES, check_destinations, print_json, save_figure
from spatbin_jax.cli.records import fit_record as _record
from spatbin_jax.cli.sources import files_of, held_values
from spatbin_jax.cli.tables import TABLES, check_layer, fitted_rows, write_table
from spatbin_jax.data.design.label_columns import label_columns
from spatbin_jax.data.geo.raster_columns import is_used
from spatbin_jax.data.reading.rasters import GEOTIFFS
from spatbin_jax.each.fitting import fit_each, right_side
from spatbin_jax.errors import InputError
from spatbin_jax.fit import load
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.results.maps.prediction import checked
from spatbin_jax.results.tables.effects import effects_summary

_FORMULA = 'Such as "present ~ log(distance) + soil", or "present ~ s(depth) + (1 | vessel)".'
_fit_options = with_options(roles=columns, assumed=assumptions, how=fitting, read=reading)


@_fit_options
def fit(
    data: Data,
    formula: Annotated[str, Argument(help=_FORMULA)],
    *,
    each: Each = None,
    table: Table = None,
    maps: Maps = None,
    roles: Group,
    raster: Raster = None,
    crs: Crs = None,
    save: Annotated[Path | None, Option(metavar="FILE", help="Keep the fit, for predict, cv and simulate.")] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Write the map as a .tif, on the first --raster.")
    ] = None,
    exceed: Exceed = None,
    at: At = None,
    report: Report = None,
    plot: Plot = None,
    effects: Annotated[bool, Option("--effects", help="Print the average marginal effects too.")] = False,
    json: Json = False,
    assumed: Group,
    how: Group,
    seed: Seed = 0,
    read: Group,
) -> None:
    """Fit a model, check it, and print its summary.

    Example: spatbin fit frogs.csv "pres.abs ~ log(distance)" --coords easting,northing --report frogs.html
    """
    rasters = named_rasters(raster)
    inputs = [data, *filter(None, [roles.keywords.get("graph")]), *files_of(*(rasters or {}).values())]
    check_destinations(inputs, (save, ()), (output, GEOTIFFS), (report, PAGES), (plot, FIGURES))
    if each:
        formula = right_side(formula)
    elif table is not None or maps is not None:
        raise InputError("--table and --maps are for many responses. Name those with --each.")
    is_mapped = output is not None or maps is not None
    if not is_mapped and (exceed is not None or at):
        raise InputError("--exceed and --at are for the map. Give --output a name that ends in .tif.")
    checked(Wanted(exceed=exceed))
    covariates = rasters
    if rasters and is_mapped:
        # The first raster may be there only to set the map's grid.
        first, roles_named = next(iter(rasters)), roles.keywords.values()
        covariates = {
            name: one for name, one in rasters.items() if name != first or is_used(name, formula, roles_named)
        }
    frame = read(data, labels=label_columns(formula, observing=assumed().observing))
    options = dict(**roles(), rasters=covariates, crs=crs, model=assumed(), **how(), seed=seed)
    if each:
        responses = named_responses(each, frame)
        outputs = EachOutputs(responses, table=table, output=output, maps=maps, save=save, report=report, plot=plot)
        outputs.check(inputs)
        fits = fit_each(responses, formula, frame, **options)
        outputs.keep(fits)
        show_each(fits, effects, json)
        outputs.draw(fits, rasters, exceed, at)
        raise typer.Exit(3 if fits.failures else 0)
    result = api.fit(formula, frame, **options)
    if save is not None:
        result.save(save)
    if json:
        print_json(_record(result, effects))
    else:
        print(result.summary(), flush=True)
        if effects:
            print(f"\n{effects_summary(result)}")
    save_figure(result.plot, plot)
    mapping: dict[str, Any] = {} if output is None else {"exceed": exceed, "at": held_values(result, at)}
    if output is not None:
        result.predict_raster(rasters, output, **mapping)
    if report is not None:
        result.report(report, rasters if mapping else None, **mapping)
    if not result.converged:
        raise typer.Exit(3)


@_fit_options
def cv(
    source: DataOrFit,
    formula: Annotated[str | None, Argument(help=_FORMULA)] = None,
    *,
    roles: Group,
    folds: Annotated[str, Option(metavar="N|COLUMN", help="How many folds, or the column that gives them.")] = "5",
    split: Annotated[
        str, Option(metavar="NAME", help="What to hold out: blocks of sites, random locations, time, or forecast.")
    ] = "blocks",
    blocks: Annotated[int | None, Option(help="The number of blocks; by default five a fold.")] = None,
    raster: Raster = None,
    output: Output = None,
    crs: Crs = None,
    report: Report = None,
    plot: Plot = None,
    json: Json = False,
    assumed: Group,
    how: Group,
    seed: Seed = 0,
    read: Group,
) -> None:
    """Score a model's held-out predictions beside ordinary regression's.

    Example: spatbin cv frogs.spatbin --plot calibration.png
    """
    rasters = named_rasters(raster)
    check_destinations(
        [source, roles.keywords.get("graph"), *files_of(*(rasters or {}).values())],
        (output, TABLES),
        (report, PAGES),
        (plot, FIGURES),
    )
    check_layer(output, None if raster else crs)
    plan: dict[str, Any] = {"split": split, "blocks": blocks, "seed": seed}
    plan["folds"] = int(folds) if folds.lstrip("-").isdecimal() else folds
    if formula is not None:
        plan |= {"rasters": rasters, "crs": crs} if rasters else {}
        table = read(source, labels=label_columns(formula, [plan["folds"]], assumed().observing))
        result = api.cross_validate(formula, table, **plan, **roles(), model=assumed(), **how())
    else:
        saved = load(source)
        refuse_given("A saved fit brings its own data and options.", roles, assumed, how, read)
        if rasters:
            raise InputError("A saved fit brings its own data and options. Leave out --raster.")
        if isinstance(plan["folds"], str):
            raise InputError("A saved fit has no column of folds. Give a number, or the table and the formula.")
        result = api.cross_validate(saved, **plan)
    if json:
        tables = {"scores": result.scores.to_dict("index"), "folds": result.folds.to_dict("index")}
        tables["calibration"] = {name: result.calibration.loc[name].to_dict("records") for name in result.scores.index}
        print_json(tables | {"scheme": result.scheme, "converged": result.converged, "notes": result.summary().notes})
    else:
        print(result, flush=True)
    if output is not None:
        write_table(*fitted_rows(result.fit, result.predictions), result.fit.design, output, crs)
    save_figure(result.plot, plot)
    if report is not None:
        result.report(report)
    if not result.converged:
        raise typer.Exit(3)
