"""The one way from new sites to the arrays that a model predicts from.

A table, rasters and the fit's own grid all become cells. Each cell has a place, covariates, levels and a time, and
cells on a regular grid also have an extent. Whatever they lack is filled in, and they are checked, here alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spatbin_jax.data import Rows, as_frame
from spatbin_jax.data.design.arrangement import as_sites
from spatbin_jax.data.design.building import coordinates
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.geo.pixels import PixelGrid, grid_of_centres
from spatbin_jax.data.geo.reference_systems import same_system, stated_system
from spatbin_jax.errors import InputError, Message, quietly
from spatbin_jax.geometry.distances import locations
from spatbin_jax.inference.sites import Sites
from spatbin_jax.results.maps.doubts import Doubts
from spatbin_jax.results.maps.filling import filled
from spatbin_jax.results.maps.grid import grid
from spatbin_jax.results.maps.levels import choices_of, with_levels
from spatbin_jax.results.record import FitRecord

AnyFit = TypeVar("AnyFit", bound=FitRecord)


@dataclass(frozen=True)
class NewSites:
    """What a user gives, as `Fit.predict` and `Fit.aggregate` describe it."""

    new: Any = None  # a table; rasters by name; or None for the fit's own grid
    at: Mapping[str, Any] | None = None
    groups: Any = None
    rasters: Any = None  # to read at the sites, if `new` is a table


def in_system(fit: AnyFit, crs: Any) -> AnyFit:
    """The fit, told which system its coordinates are in."""
    if crs is None:
        return fit
    if not same_system(fit.design.crs, crs):
        raise InputError(Message("The fit has a reference system of its own, and it is another. Leave out `crs`."))
    return replace(fit, design=replace(fit.design, crs=stated_system(crs, fit.design.lonlat)[0]))


class Cells:
    """Turns tables of cells into sites, a piece at a time. `report` then warns once of all that was doubtful."""

    def __init__(self, fit: FitRecord, asked: NewSites, marginal: bool) -> None:
        self.fit, self.asked = fit, asked
        self.choices = choices_of(fit, asked.groups)
        self.doubts = Doubts(fit, marginal, chosen=asked.at or ())

    def sites(self, table: pd.DataFrame, of_areas: tuple[str, ...] = ()) -> tuple[Rows, Sites]:
        """`of_areas` are the columns of levels that were taken from areas, and that need no checking."""
        fit = self.fit
        with self.doubts.collecting():
            rows = fit.design.rows(table, fitted=fit.source, rasters=self.asked.rasters)
            sites = with_levels(fit, rows, as_sites(rows, fit.design, fit.arrangement.basis), self.choices, of_areas)
        self.doubts.count(rows, sites)
        return rows, sites

    def report(self) -> None:
        self.doubts.report()


class TableCells(Cells):
    """`labels` are any further columns that a file holds as text."""

    file = "the new sites"

    def __init__(self, fit: FitRecord, asked: NewSites, marginal: bool = False, labels: tuple[str, ...] = ()) -> None:
        super().__init__(fit, asked, marginal)
        if asked.new is None:
            self.table = grid(fit, at=asked.at)
        else:
            frame = as_frame(asked.new, labels=[*fit.design.memory["text"], *labels])
            self.table = filled(
                fit, frame, asked.at, elsewhere=asked.rasters if isinstance(asked.rasters, Mapping) else ()
            )

    @cached_property
    def extent(self) -> tuple[PixelGrid, np.ndarray] | None:
        """If the sites are the centres of a regular grid's cells: that grid, and each row's cell or else -1."""
        places, design = places_of(self.fit, self.table), self.fit.design
        placed = np.flatnonzero(np.isfinite(places).all(axis=1))
        if len(placed) < 4:
            return None
        first, which = locations(places[placed])
        try:
            pixels, cells = grid_of_centres(places[placed[first]], design.lonlat, design.system)
        except (InputError, ValueError):
            return None
        numbers = np.full(len(places), -1)
        numbers[placed] = cells[which]
        # Sites along one line do not show how wide their cells are.
        return (pixels, numbers) if min(pixels.width, pixels.height) > 1 else None

    def checked(self) -> tuple[Rows, Sites]:
        found = self.sites(self.table)
        self.report()
        return found


def places_of(fit: FitRecord, table: pd.DataFrame) -> np.ndarray:
    """The rows' coordinates, with NaN in any gaps."""
    # They are read again with the other columns, and any doubts about them are reported then.
    with quietly():
        return np.column_stack(coordinates(fit.design, Columns(table, fit.design.coords or ())))
