"""Arguments that several commands share, and their translation to Python's."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from spatbin_jax.errors import InputError
from spatbin_jax.models import MODELS
from spatbin_jax.models.base import Model
from spatbin_jax.models.options import check_choice

Data = Annotated[Path, typer.Argument(help="A CSV, TSV, Excel or Parquet file, or a layer of points.")]
Coords = Annotated[str | None, typer.Option(metavar="X,Y", help="The two coordinate columns.")]
LonLat = Annotated[bool, typer.Option("--lonlat", help="Coordinates are longitude,latitude; distances are in km.")]
Trials = Annotated[str | None, typer.Option(metavar="COLUMN", help="Trials, if the response counts successes.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a figure: .png, .pdf or .svg.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark, if it is ambiguous.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The text encoding, if it is ambiguous.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
Seed = Annotated[int, typer.Option(help="For whatever is simulated.")]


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


def named_numbers(flag: str, texts: list[str] | None) -> dict[str, float]:
    """{"range": 0.7} from "range=0.7", with several given by commas or by repeating the flag."""
    values = {}
    for item in ",".join(texts).split(",") if texts else []:
        name, _, value = item.partition("=")
        try:
            values[name.strip()] = float(value)
        except ValueError:
            raise InputError(f"{flag} takes name=number, such as range=0.7, not {item!r}.") from None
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
