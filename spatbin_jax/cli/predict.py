"""`spatbin predict`."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from spatbin_jax.cli.groups import Group, reading, refuse_given, with_options
from spatbin_jax.cli.options import Crs, Json, Output, Plot, named_texts, number_or_word
from spatbin_jax.cli.output import FIGURES, check_destinations, write_figure
from spatbin_jax.cli.tables import TABLES, beside, check_layer, deliver
from spatbin_jax.errors import ConvergenceWarning, InputError, Message, warn
from spatbin_jax.faces import PredictionMap, with_face
from spatbin_jax.fit import load
from spatbin_jax.results.display import printable
from spatbin_jax.results.prediction import predicted


@with_options(read=reading)
def predict(
    fit: Annotated[Path, Argument(help="A file from `spatbin fit --save`.")],
    new: Annotated[Path | None, Argument(help="A table of new sites. With none, a grid covers the region.")] = None,
    *,
    output: Output = None,
    crs: Crs = None,
    plot: Plot = None,
    json: Json = False,
    grid: Annotated[int | None, Option(metavar="N", help="The grid's cells along its longer side: 100.")] = None,
    spacing: Annotated[float | None, Option(help="Or the distance between them.")] = None,
    at: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="A column on the grid. By default a covariate is at its median or commonest level, a group at a new "
            "level, and the time at the last.",
        ),
    ] = None,
    level: Annotated[float, Option(help="The coverage of the intervals.")] = 0.95,
    marginal: Annotated[bool, Option("--marginal", help="From the covariates alone, not the responses near.")] = False,
    read: Group,
) -> None:
    """Probabilities with intervals, at new sites or on a grid.

    The table goes to standard output, unless --output or --plot is given.

    Example: spatbin predict frogs.spatbin --output risk.csv --plot risk.png
    """
    check_destinations([fit, new], (output, TABLES), (plot, FIGURES))
    check_layer(output, crs)
    saved = load(fit)
    if not saved.converged:
        warn(Message(f"This fit did not converge. {saved.estimate.optimum.failure}"), ConvergenceWarning)
    if new is None:
        refuse_given("There is no table to read.", read)
        if "" in (given := named_texts(at)):
            raise InputError(f"--at takes name=value, such as soil=clay, not {given['']!r}.")
        levels = saved.design.memory["text"]
        table = saved.grid(grid, spacing, {k: v if k in levels else number_or_word(v) for k, v in given.items()})
    elif grid is None and spacing is None and not at:
        table = read(new, {*saved.source.covariates, *(saved.design.coords or ())})
    else:
        raise InputError(f"--grid, --spacing and --at make new sites. Leave them out, or leave out {new.name}.")
    surface = with_face(PredictionMap, predicted(saved, table, level, marginal))
    if new is None and surface.held:
        print(printable(f"note: the grid has {surface.held}. Change that with --at."), file=sys.stderr)
    coords = np.full((len(table), 2), np.nan)
    coords[surface.rows.kept] = surface.rows.coords
    if output is not None or json or plot is None:
        deliver(beside(table, surface.table), coords, saved.design, output, crs, json)
    write_figure(surface, plot)
