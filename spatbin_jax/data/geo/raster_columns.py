"""Rasters read at a table's sites, as more columns of it."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.design.building import Roles, coordinates
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.formulas.syntax import Formula, parse
from spatbin_jax.data.geo.reference_systems import extent_in_words, same_system
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.rasters import Raster, all_opened
from spatbin_jax.errors import DataWarning, InputError, Message, quietly, warn

# Whole numbers that take from three to this many values are probably codes for classes.
_MOST_CLASSES = 12


def warn_of_unused(names: list[str]) -> None:
    if names:
        warn(f"The model makes no use of the raster {listing(names)}. Check the name, or leave it out.", DataWarning)


def with_rasters(frame: pd.DataFrame, rasters: Any, design: Roles) -> tuple[pd.DataFrame, dict[str, str], str | None]:
    """The table with a column for each raster; by column, why it has gaps; and the sites' system, if it is known."""
    frame, why_missing, roles = frame.copy(deep=False), {}, (design.offset, design.trials, design.time)
    # The coordinates are read again with the other columns, and any doubts about them are reported then.
    with quietly():
        x, y = coordinates(design, table := Columns(frame, design.coords or ()))
    with all_opened(rasters) as opened:
        named = [name for name in opened if is_used(name, design.formula, roles)]
        for name in named:
            if name in table.names:
                raise InputError(f"The data already have a column {name!r}. Drop it, or rename the raster.")
            frame[name] = np.nan
        formula = _parsed(design, frame)
        spellings = {name: _spellings(name, formula, [*table.names, *named]) for name in named}
        used = {name: opened[name] for name in named if spellings[name] or name in roles}
        _warn_of_ignored([name for name in opened if name not in used], table.names, [*formula.columns, *roles])
        assumed = None if design.system else _shared_system(used)
        for name, raster in used.items():
            values, why_missing[name] = at_sites(raster, x, y, design.system)
            # In fitting, and unless the formula says what to make of it, the raster itself shows if it holds classes.
            undecided = not design.terms and name not in roles and _is_left_bare(spellings[name], formula)
            frame[name] = pd.Categorical(values) if undecided and raster.has_palette else values
            if undecided:
                _warn_of_doubtful_kind(raster, values, name)
    return frame, why_missing, design.crs or assumed


def _parsed(design: Roles, frame: pd.DataFrame) -> Formula:
    if design.terms:
        return parse(design.formula, design.memory["columns"])
    table = Columns(frame, [*re.findall(r"[\w.]+", design.formula), *(design.coords or ())])
    return parse(design.formula, table.spellings(design.formula))


def _spellings(name: str, formula: Formula, columns: list[str]) -> set[str]:
    """The formula's names for a raster. One in another case stands for it only if no column has that very name."""
    alike = [one for one in formula.columns if one.casefold() == label(name).casefold()]
    return {one for one in alike if one == label(name) or one not in columns}


def _warn_of_ignored(names: list[str], columns: list[str], read: list[Any]) -> None:
    columns_read = {column.casefold(): column for column in columns if column in read}
    for name in names:
        if (column := columns_read.get(name.casefold())) is not None:
            warn(
                f"The model uses the data's column {column!r}, and makes no use of the raster {name!r}. To use the "
                f"raster, drop that column and call the raster {column!r}. Otherwise leave the raster out.",
                DataWarning,
            )
    warn_of_unused([name for name in names if name.casefold() not in columns_read])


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
    blank = f"on no-data in {raster.file}"
    if raster.alpha_band is not None:
        blank += f", whose band {raster.alpha_band} is a mask (alpha)"
    counts = {f"outside {raster.file}": placed & ~inside, blank: inside & np.isnan(values)}
    said = [f"{rows.sum():,} {words}" for words, rows in counts.items() if rows.any()]
    return values, ": " + " and ".join(said) if said else ""


def _is_left_bare(spellings: set[str], formula: Formula) -> bool:
    """Whether a column only ever stands by itself, where it could be a factor as well as a number."""
    special = formula.special
    numbers = [*formula.offsets, *special.fields, *(smooth.covariate for smooth in special.smooths)]
    decided = [*formula.left_side, *special.keys, *numbers]
    decided += [source for source in formula.covariates if not source.isidentifier()]
    return spellings.isdisjoint(formula.aliases(*decided).values())


def _warn_of_doubtful_kind(raster: Raster, values: np.ndarray, name: str) -> None:
    distinct = np.unique(values[~np.isnan(values)])
    are_whole = not np.any(distinct % 1)
    if raster.has_palette and (not are_whole or _look_measured(raster, distinct)):
        warn(
            f"{raster.file} has a colour table, so its {len(distinct):,} values at the sites, from {distinct[0]:g} to "
            f"{distinct[-1]:g}, were used as classes. If it is a measurement, write I({name}). If not, C({name}) "
            "silences this.",
            DataWarning,
        )
    if not raster.has_palette and are_whole and 2 < len(distinct) <= _MOST_CLASSES:
        warn(
            f"{raster.file} has only the whole numbers {listing(distinct.tolist())} at the sites, and was used as a "
            f"measurement. If they are classes, write C({name}). If not, I({name}) silences this.",
            DataWarning,
        )


def _look_measured(raster: Raster, distinct: np.ndarray) -> bool:
    """Whether a raster with a palette has too many values for classes, or is coloured by a long ramp."""
    if len(distinct) > _MOST_CLASSES:
        return True
    return len(distinct) > 2 and np.ptp(distinct) > _MOST_CLASSES and raster.has_ramp(*map(int, distinct[[0, -1]]))
