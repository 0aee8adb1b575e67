"""Arguments that several commands share, and their translation to Python's."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from spatbin_jax.errors import InputError
from spatbin_jax.models import MODELS
from spatbin_jax.models.protocol import Model
from spatbin_jax.options import check_choice

Data = Annotated[
    Path, typer.Argument(help="A CSV, TSV, Excel, Parquet or Stata file, or a layer of points; zipped or not.")
]
Coords = Annotated[str | None, typer.Option(metavar="X,Y", help="The two coordinate columns.")]
LonLat = Annotated[
    bool | None,
    typer.Option("--lonlat/--no-lonlat", help="Coordinates are longitude,latitude, with distances in km; or planar."),
]
Trials = Annotated[str | None, typer.Option(metavar="COLUMN", help="Trials, if the response counts successes.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a figure: .png, .pdf or .svg.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a self-contained .html report.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the table: .csv, .parquet or .gpkg.")
]
Crs = Annotated[
    str | None, typer.Option(metavar="CODE", help="The reference system of the coordinates, as EPSG:27700.")
]
DataOrFit = Annotated[Path, typer.Argument(help="A table, with a formula; or a saved fit, without one.")]
SavedFit = Annotated[Path, typer.Argument(help="A file from `spatbin fit --save`.")]
Raster = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=FILE", help="A covariate's GeoTIFF; repeat for each. FILE:BAND picks one band."),
]
At = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE",
        help="One value for a column that has no raster. On a grid, a covariate is by default at its median or "
        "commonest level, a group at a new level, and the time at the last.",
    ),
]
Level = Annotated[float, typer.Option(help="The coverage of the intervals.")]
Exceed = Annotated[float | None, typer.Option(metavar="P", help="Add the chance that the probability is above P.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
Seed = Annotated[int, typer.Option(help="The seed of all random numbers.")]


def build_model(name: str, **options: Any) -> Model:
    """The named model, with the options that were given."""
    check_choice("--model", name, list(MODELS))
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        owners = [other for other, kind in MODELS.items() if option in _option_names(kind)]
        if name not in owners:
            flag = "--" + option.replace("_", "-")
            raise InputError(f"{flag} is not an option of --model {name}; it goes with {' or '.join(owners)}.")
    return MODELS[name](**given)


def _option_names(kind: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(kind)}


def named_texts(texts: list[str] | None) -> dict[str, str]:
    """{"a": "1"} from "a=1", with several given by commas or by repeating the flag. A name may hold a comma too."""
    items = (
        item.rpartition("=") for text in texts or [] for item in re.findall(r"(?:^|,)(.*?=[^,=]*(?=,|$)|.+)", text)
    )
    return {name.strip(): value.strip() for name, _, value in items}


def named_rasters(texts: list[str] | None) -> dict[str, str] | None:
    """Each flag gives one, since a file's name may hold a comma."""
    found: dict[str, str] = {}
    for name, _, file in (text.partition("=") for text in texts or []):
        if not name.strip() or not file:
            raise InputError(f"--raster takes name=file, such as evi=evi.tif, not {name + file!r}.")
        if name.strip() in found:
            raise InputError(f"--raster gives {name!r} twice. Give each raster a name of its own.")
        found[name.strip()] = file
    return found or None


def named_numbers(flag: str, texts: list[str] | None) -> dict[str, float]:
    values = {}
    for name, text in named_texts(texts).items():
        if not name or not isinstance(value := number_or_word(text), float):
            raise InputError(f"{flag} takes name=number, such as range=0.7, not {f'{name}={text}'.lstrip('=')!r}.")
        values[name] = value
    return values


def number_or_word(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def numbers_or_word(flag: str, text: str | None, word: str | None = None) -> tuple[float, ...] | str | None:
    """(4, 2.5) from "4,2.5", with whole numbers as integers."""
    if text is None or text == word:
        return text
    try:
        return tuple(int(value) if value.is_integer() else value for value in map(float, text.split(",")))
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between, such as 4,2, not {text!r}.") from None
