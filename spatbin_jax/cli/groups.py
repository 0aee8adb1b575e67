"""Sets of options that several commands take."""

import functools
import inspect
from collections.abc import Callable, Container
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Option

from spatbin_jax.cli.options import (
    Coords,
    LonLat,
    Trials,
    build_model,
    named_numbers,
    number_or_word,
    numbers_or_word,
)
from spatbin_jax.data import read_table
from spatbin_jax.data.reading.labels import Labels
from spatbin_jax.errors import InputError
from spatbin_jax.inference.optimize import MAX_STEPS
from spatbin_jax.models import MODELS
from spatbin_jax.models.protocol import Model

# One of the functions below, bound to the options that were given.
Group = functools.partial


def with_options(**groups: Callable[..., Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace each named parameter of a command by the keyword-only ones of a function, and pass a `Group` for it."""
    members = {
        name: [one for one in inspect.signature(group).parameters.values() if one.kind is one.KEYWORD_ONLY]
        for name, group in groups.items()
    }

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def run(**options: Any) -> None:
            for name, parameters in members.items():
                given = {one.name: value for one in parameters if (value := options.pop(one.name)) != one.default}
                options[name] = Group(groups[name], **given)
            command(**options)

        own = inspect.signature(command).parameters.values()
        parameters = [member for one in own for member in members.get(one.name, [one])]
        run.__doc__, run.__annotations__ = command.__doc__, {one.name: one.annotation for one in parameters}
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return run

    return decorate


def refuse_given(reason: str, *groups: Group) -> None:
    if flags := ["--" + name.replace("_", "-") for group in groups for name in group.keywords]:
        raise InputError(f"{reason} Leave out {', '.join(flags)}.")


def reading(
    path: Path,
    used: Container[str] | None = None,
    labels: Labels = (),
    *,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet, the layer, or the file in a zip.")] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark, if it is ambiguous.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The text encoding, if it is ambiguous.")] = None,
    separator: Annotated[str | None, Option(metavar="MARK", help="Between cells, if it is misjudged; or tab.")] = None,
    header_row: Annotated[int | None, Option(help="The row of column names, from 1, if it is misjudged.")] = None,
    missing: Annotated[
        list[str] | None,
        Option(metavar="CODE,...", help='What stands for no value, such as -9999. With "", NA is an ordinary word.'),
    ] = None,
) -> pd.DataFrame:
    return read_table(
        path,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
        separator="\t" if separator in ("tab", r"\t") else separator,
        header_row=header_row,
        used=used,
        labels=labels,
        missing=",".join(missing).split(",") if missing else None,
    )


def columns(
    *,
    coords: Coords = None,
    lonlat: LonLat = None,
    trials: Trials = None,
    offset: Annotated[str | None, Option(metavar="COLUMN", help="Added to the linear predictor.")] = None,
    time: Annotated[str | None, Option(metavar="COLUMN", help="Numbers or dates; each gets its own field.")] = None,
    graph: Annotated[
        Path | None, Option(metavar="FILE", help="For bym2() or icar(): polygons, pairs, a matrix, INLA, GAL or GWT.")
    ] = None,
    survey_weights: Annotated[str | None, Option(metavar="COLUMN", help="Sampling weights.")] = None,
) -> dict[str, Any]:
    roles = {"coords": coords, "lonlat": lonlat, "trials": trials, "offset": offset, "time": time, "graph": graph}
    return roles | ({} if survey_weights is None else {"survey_weights": survey_weights})


def assumptions(
    *,
    model: Annotated[str, Option(metavar="NAME", help=", ".join(MODELS))] = "probit",
    max_distance: Annotated[float | None, Option(help="Use the pairs within this distance.")] = None,
    neighbors: Annotated[
        int | None, Option(help="Pair each site with this many nearest; autologistic: 4 or 8.")
    ] = None,
    pair_weights: Annotated[
        str | None, Option(metavar="NAME", help="Weigh pairs by distance: taper or inverse.")
    ] = None,
    decay: Annotated[str | None, Option(metavar="NAME", help="cross-ratio: inverse or exponential.")] = None,
    min_distance: Annotated[float | None, Option(help="cross-ratio: a floor under distances.")] = None,
    smoothness: Annotated[str | None, Option(metavar="VALUE", help="Matérn: a number, estimate or profile.")] = None,
    smoothness_grid: Annotated[str | None, Option(metavar="A,B,...", help="The values that profile tries.")] = None,
    nugget: Annotated[bool | None, Option(help="probit: estimate an independent share of the variance.")] = None,
    anisotropy: Annotated[bool | None, Option("--anisotropy", help="Let dependence differ by direction.")] = None,
    temporal: Annotated[
        str | None, Option(metavar="NAME", help="The times' fields: iid (independent) or ar1 (near times alike).")
    ] = None,
    field: Annotated[bool | None, Option(help="With --no-field there is no lasting field.")] = None,
    detection: Annotated[
        str | None, Option(metavar="FORMULA", help='occupancy: what detection depends on, such as "~ day".')
    ] = None,
    site: Annotated[str | None, Option(metavar="COLUMN", help="occupancy: names the site of each visit.")] = None,
    sensitivity: Annotated[
        str | None, Option(metavar="P|COLUMN", help="The chance that the test finds a true yes.")
    ] = None,
    specificity: Annotated[
        str | None, Option(metavar="P|COLUMN", help="The chance that the test clears a true no.")
    ] = None,
    centering: Annotated[str | None, Option(metavar="NAME", help="autologistic: half or mean.")] = None,
    spacing: Annotated[str | None, Option(metavar="X[,Y]", help="two-scale: the Grid's spacing, in cells.")] = None,
    origin: Annotated[str | None, Option(metavar="X,Y", help="two-scale: a Grid site, or search.")] = None,
    accelerate: Annotated[bool | None, Option(help="em: solve for the fixed point, or iterate plainly.")] = None,
    block_size: Annotated[int | None, Option(help="The locations in a block.")] = None,
    block_neighbors: Annotated[int | None, Option(help="The knots or neighbours that a block is given.")] = None,
    block_method: Annotated[str | None, Option(metavar="NAME", help="logit: laplace or ep.")] = None,
    merge: Annotated[bool | None, Option(help="Merge sites that the data cannot tell apart.")] = None,
    knots: Annotated[int | None, Option(help="max-stable, and mcmc: knots along each side.")] = None,
    nearest: Annotated[int | None, Option(help="max-stable: the knots that a site keeps.")] = None,
    shape: Annotated[str | None, Option(metavar="VALUE", help="max-stable: a number, or estimate.")] = None,
) -> Model:
    return build_model(
        model,
        max_distance=max_distance,
        neighbors=neighbors,
        pair_weights=pair_weights,
        decay=decay,
        min_distance=min_distance,
        smoothness=number_or_word(smoothness),
        smoothness_grid=numbers_or_word("--smoothness-grid", smoothness_grid),
        nugget=nugget,
        anisotropy=anisotropy,
        temporal=temporal,
        field=field,
        detection=detection,
        site=site,
        sensitivity=number_or_word(sensitivity),
        specificity=number_or_word(specificity),
        centering=centering,
        spacing=numbers_or_word("--spacing", spacing),
        origin=numbers_or_word("--origin", origin, "search"),
        accelerate=accelerate,
        knots=knots,
        block_size=block_size,
        block_neighbors=block_neighbors,
        block_method=block_method,
        merge=merge,
        nearest=nearest,
        shape=number_or_word(shape),
    )


def fitting(
    *,
    method: Annotated[str, Option(metavar="NAME", help="One of the model's methods.")] = "auto",
    priors: Annotated[
        bool | None, Option(help="Weak priors on the spatial parameters; by default on, unless a --method is named.")
    ] = None,
    chains: Annotated[int, Option(help="The number of chains.")] = 4,
    warmup: Annotated[int, Option(help="Warm-up iterations in each chain.")] = 300,
    draws: Annotated[int, Option(help="Draws kept from each chain.")] = 750,
    start: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Start a spatial parameter here.")] = None,
    fixed: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a spatial parameter.")] = None,
    std_errors: Annotated[
        str,
        Option(
            metavar="NAME", help="For composite likelihoods: bootstrap, simulation, far-pairs, hac, subsampling, naive."
        ),
    ] = "auto",
    replicates: Annotated[int | None, Option(help="Data sets to simulate for the standard errors.")] = None,
    points: Annotated[int | None, Option(help="genz: a fixed number of quasi-random points.")] = None,
    max_steps: Annotated[int, Option(help="The most steps that the optimiser may take.")] = MAX_STEPS,
    precision: Annotated[str, Option(metavar="NAME", help="blocks and pairwise: float64 or float32.")] = "float64",
) -> dict[str, Any]:
    return {
        "method": method,
        "priors": priors,
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "start": named_numbers("--start", start),
        "fixed": named_numbers("--fixed", fixed),
        "std_errors": std_errors,
        "replicates": replicates,
        "points": points,
        "max_steps": max_steps,
        "precision": precision,
    }
