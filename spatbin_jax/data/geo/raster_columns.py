"""Rasters read at a table's sites, as more columns of it."""

import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.design.building import Roles, coordinates
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.geo.reference_systems import extent_in_words, same_system
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.rasters import Raster, all_opened
from spatbin_jax.errors import DataWarning, InputError, Message, warn

# Whole numbers that take from three to this many values are probably codes for classes.
_MOST_CLASSES = 12


def warn_of_unused(names: list[str]) -> None:
    if names:
        warn(f"The model makes no use of the raster {listing(names)}. Check the name, or leave it out.", DataWarning)


def with_rasters(frame: pd.DataFrame, rasters: Any, design: Roles) -> tuple[pd.DataFrame, dict[str, str], str | None]:
    """The table with a column for each raster; by column, why it has gaps; and the sites' system, if it is known."""
    frame, why_missing, roles = frame.copy(deep=False), {}, (design.offset, design.trials, design.time)
    # The coordinates are read again with the other columns, and any doubts about them are reported then.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        x, y = coordinates(design, table := Columns(frame, design.coords or ()))
    with all_opened(rasters) as opened:
        used = {name: one for name, one in opened.items() if is_used(name, design.formula, roles)}
        warn_of_unused([name for name in opened if name not in used])
        assumed = None if design.system else _shared_system(used)
        for name, raster in used.items():
            if name in table.names:
                raise InputError(f"The data already have a column {name!r}. Drop it, or rename the raster.")
            values, why_missing[name] = at_sites(raster, x, y, design.system)
            # In fitting, and unless the formula says what to make of it, the raster itself shows if it holds classes.
            undecided = not design.terms and name not in roles and not _in_a_call(name, design.formula)
            frame[name] = pd.Categorical(values) if undecided and raster.has_palette else values
            if undecided and not raster.has_palette:
                _warn_of_classes(raster, values, name)
    return frame, why_missing, design.crs or assumed


def is_used(name: str, formula: str, roles: Collection[Any]) -> bool:
    """`roles` are the names of the columns that the model reads besides the formula's."""
    return name in roles or bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", formula, re.IGNORECASE))


def _shared_system(rasters: Mapping[str, Raster]) -> str | None:
    """The plane that sites of no stated system are taken to be in."""
    grids = [one.grid for one in rasters.values() if one.grid.system]
    if not all(same_system(one.system, grids[0].system) for one in grids):
        raise InputError(Message("The rasters have different reference systems. Give that of the sites as `crs`."))
    return grids[0].system if grids and not grids[0].in_degrees else None


def at_sites(raster: Raster, x: np.ndarray, y: np.ndarray, system: str | None) -> tuple[np.ndarray, str]:
    """The value of the cell that each site is in; and words that account for the gaps."""
    pixels, placed = raster.grid.pixels(x, y, system), np.isfinite(x + y)
    values, inside = raster.at(*pixels), raster.grid.holds(*pixels)
    if placed.any() and np.isnan(values).all():
        fault = "has no data at any of the sites" if inside.any() else "misses all the sites"
        raise InputError(
            Message(
                "{} {}. It covers {}. The sites have {}. Check the file, the order of `coords`, and `crs`.",
                raster.file,
                fault,
                raster.grid.extent,
                extent_in_words(x, y, system),
            )
        )
    counts = {f"outside {raster.file}": placed & ~inside, f"on no-data in {raster.file}": inside & np.isnan(values)}
    said = [f"{rows.sum():,} {words}" for words, rows in counts.items() if rows.any()]
    return values, ": " + " and ".join(said) if said else ""


def _in_a_call(name: str, formula: str) -> bool:
    return bool(re.search(rf"[(|][^()]*(?<![\w.]){re.escape(name)}(?![\w.])", formula, re.IGNORECASE))


def _warn_of_classes(raster: Raster, values: np.ndarray, name: str) -> None:
    distinct = np.unique(values[~np.isnan(values)])
    if raster.is_whole and 2 < len(distinct) <= _MOST_CLASSES:
        warn(
            f"{raster.file} has only the whole numbers {listing(distinct.tolist())} at the sites, and was used as a "
            f"measurement. If they are classes, write C({name}). If not, I({name}) silences this.",
            DataWarning,
        )
