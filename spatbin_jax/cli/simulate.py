"""`spatbin simulate`."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from spatbin_jax import api
from spatbin_jax.cli.groups import Group, assumptions, columns, reading, refuse_given, with_options
from spatbin_jax.cli.options import Crs, DataOrFit, Json, Output, Seed, named_numbers, numbers_or_word
from spatbin_jax.cli.output import check_destinations
from spatbin_jax.cli.tables import TABLES, beside, check_layer, deliver, fitted_rows
from spatbin_jax.data import prepare
from spatbin_jax.data.design.label_columns import label_columns
from spatbin_jax.errors import InputError, quietly
from spatbin_jax.fit import load
from spatbin_jax.inference.structure import Observing


def _as_columns(draws: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(draws.T.astype(int), columns=[f"sim_{i + 1}" for i in range(len(draws))])


def _coefficients(texts: list[str] | None) -> Any:
    if not texts:
        return ()
    return named_numbers("--params", texts) if "=" in texts[0] else numbers_or_word("--params", ",".join(texts))


@with_options(roles=columns, assumed=assumptions, read=reading)
def simulate(
    source: DataOrFit,
    formula: Annotated[str | None, Argument(help='Such as "~ log(distance)".')] = None,
    *,
    n: Annotated[int, Option("--n", "-n", help="The number of data sets.")] = 1,
    seed: Seed = 0,
    output: Output = None,
    crs: Crs = None,
    json: Json = False,
    params: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="With a formula: coefficients, by name or in order; a smooth's too."),
    ] = None,
    spatial: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="With a formula: the dependence.")] = None,
    roles: Group,
    assumed: Group,
    read: Group,
) -> None:
    """Draw responses from a saved fit, or from stated parameters.

    Each data set is a column: sim_1, sim_2 and so on. Without --output, the table goes to standard output.

    Example: spatbin simulate sites.csv "~ 1" --coords x,y --params -1 --spatial range=2,nugget=0.3
    """
    check_destinations([source, roles.keywords.get("graph")], (output, TABLES))
    check_layer(output, crs, n)
    if formula is None:
        saved = load(source)
        refuse_given("A saved fit brings its own data and options.", roles, assumed, read)
        if params or spatial:
            raise InputError("A saved fit brings its own parameters. Leave out --params and --spatial.")
        draws = _as_columns(saved.simulate(n, seed))
        if saved.design.has_trials:
            draws.insert(0, "trials", saved.arrangement.in_row_order(saved.arrangement.sites.trials).astype(int))
        deliver(*fitted_rows(saved, draws), saved.design, output, crs, json)
        return
    if "survey_weights" in roles.keywords:
        raise InputError("A simulation draws from the population, so it has no use for --survey-weights.")
    used = " ".join([formula, *map(str, [*roles.keywords.values(), *assumed.keywords.values()])])
    table = read(source, used, labels=label_columns("~" + formula.split("~", 1)[-1], observing=assumed().observing))
    stated = {"params": _coefficients(params), "spatial": named_numbers("--spatial", spatial)}
    draws = _as_columns(api.simulate(formula, table, **roles(), model=assumed(), **stated, n=n, seed=seed))
    places = {name: value for name, value in roles().items() if name in ("coords", "lonlat")}
    # The simulation has warned of these columns already.
    with quietly():
        design, rows = prepare("~ 1", table, **places, check=False, observing=Observing(needs_coords=False))
    deliver(beside(table, draws), rows.coords, design, output, crs, json)
