"""The cells of rasters, as new sites for a fit."""

import contextlib
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spatbin_jax.data import Rows
from spatbin_jax.data.design.arrangement import as_sites
from spatbin_jax.data.geo.pixels import PixelGrid
from spatbin_jax.data.geo.raster_columns import warn_of_unused
from spatbin_jax.data.geo.reference_systems import extent_in_words, same_system, stated_system
from spatbin_jax.data.geo.regridding import Regridded
from spatbin_jax.data.messages import listing, no_such_column
from spatbin_jax.data.reading.cells import distinct
from spatbin_jax.data.reading.rasters import Raster, all_opened
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.sites import Sites
from spatbin_jax.results.maps.grid import coordinate_columns, like_the_data, unseen_level
from spatbin_jax.results.maps.prediction import distances_beyond
from spatbin_jax.results.record import FitRecord

_CELLS_A_SIDE_ON_MAPS = 400
_NUMBERING = "(The rows are the raster's cells, numbered from 0 along each line from the top.)"

AnyFit = TypeVar("AnyFit", bound=FitRecord)


def in_system(fit: AnyFit, crs: Any) -> AnyFit:
    """The fit, told which system its coordinates are in."""
    if crs is None:
        return fit
    if not same_system(fit.design.crs, crs):
        raise InputError(Message("The fit has a reference system of its own, and it is another. Leave out `crs`."))
    return replace(fit, design=replace(fit.design, crs=stated_system(crs, fit.design.lonlat)[0]))


def _with_named_coordinates(fit: FitRecord) -> FitRecord:
    """Making a geometry for each of millions of cells would be slow."""
    names = fit.design.coords or (("longitude", "latitude") if fit.design.lonlat else ("x", "y"))
    while fit.design.coords is None and {*names} & {str(name).casefold() for name in fit.source.covariates}:
        names = f"{names[0]}_", f"{names[1]}_"
    return replace(fit, design=replace(fit.design, coords=names))


class Cells:
    """The first raster's cells, or those of `grid`. It counts whatever is doubtful in them, to `report` at the end."""

    def __init__(
        self, fit: FitRecord, rasters: Mapping[str, Raster], at: Mapping[str, Any] | None, grid: PixelGrid | None = None
    ) -> None:
        if not rasters:
            raise InputError("Give at least one raster. If the model has no covariates, any raster can set the grid.")
        spelling = {str(name).casefold(): str(name) for name in fit.source.covariates if name not in rasters}
        rasters = {spelling.get(name.casefold(), name): one.or_in(fit.design.system) for name, one in rasters.items()}
        self.fit, self._first = _with_named_coordinates(fit), next(iter(rasters))
        self.file, self.grid = rasters[self._first].file, grid or rasters[self._first].grid
        self._axes, self._known = coordinate_columns(self.fit), fit.source.covariates
        self._held = self._held_values(rasters, dict(at or {}))
        warn_of_unused([name for name in rasters if name != self._first and name not in self._known])
        self._layers = {
            name: Regridded(one, self.grid, not self._is_measurement(name))
            for name, one in rasters.items()
            if name == self._first or name in self._known
        }
        for layer in self._layers.values() if grid is None else ():
            if layer.how:
                warn(f"{layer.raster.file} is not on the grid of {self.file}, so {layer.how}.", DataWarning)
        self._counts: Counter[tuple[str, str]] = Counter()
        self._unseen: dict[str, set[str]] = {}
        self._warnings: dict[str, warnings.WarningMessage] = {}

    def _is_measurement(self, name: str) -> bool:
        design = self.fit.design
        return name == design.offset or (design.variables.get(name, False) and name not in design.memory["text"])

    def _held_values(self, rasters: Mapping[str, Raster], at: dict[str, Any]) -> dict[str, Any]:
        wanted = [name for name in map(str, self._known) if name not in self._axes and name not in rasters]
        for name in at.keys() - wanted:
            if name in rasters:
                raise InputError(Message("{!r} has both a raster and a value in `at`. Leave one out.", name))
            raise no_such_column(name, wanted, Message("`at`"))
        held = {name: unseen_level(self.fit, name) for name in self.fit.design.only_groups if name in wanted} | at
        if missing := [name for name in wanted if name not in held]:
            message = "The model needs {}, which no raster gives. Add a raster of that name, or one value in `at`."
            raise InputError(Message(message, listing(missing)))
        return held

    def table(self, numbers: np.ndarray) -> pd.DataFrame:
        """Of the cells with these numbers, counted row by row, those that have every covariate."""
        rows, columns = np.divmod(numbers, self.grid.width)
        usable, values = np.ones(len(numbers), bool), {}
        for name, layer in self._layers.items():
            values[name] = np.full(len(numbers), np.nan)
            values[name][usable] = layer.at(columns[usable], rows[usable])
            self._counts["missing", name] += int(np.sum(usable & np.isnan(values[name])))
            usable &= ~np.isnan(values[name])
            if name in self.fit.design.memory["text"] and name in self.fit.design.variables:
                usable &= self._is_fitted_class(name, np.where(usable, values[name], np.nan))
        places = list(self.grid.places(columns[usable] + 0.5, rows[usable] + 0.5, self.fit.design.system))
        places = [np.where(np.isfinite(one), one, np.nan) for one in places]
        places[0] = like_the_data(places[0], self.fit) if self.fit.design.lonlat else places[0]
        found = {name: one[usable] for name, one in values.items() if name in self._known}
        found |= {name: places[axis] for name, axis in self._axes.items()}
        table = pd.DataFrame(found | self._held, index=numbers[usable])[~np.isnan(places[0] + places[1])]
        self._count_extremes(table)
        return table

    def _is_fitted_class(self, name: str, values: np.ndarray) -> np.ndarray:
        codes, labels = distinct(pd.Series(values))
        unseen = np.append(~np.isin(labels, self._known[name].cat.remove_unused_categories().cat.categories), False)
        self._unseen.setdefault(name, set()).update(np.compress(unseen[:-1], labels).tolist())
        self._counts["unseen", name] += int(unseen[codes].sum())
        return ~unseen[codes]

    def _count_extremes(self, table: pd.DataFrame) -> None:
        outside = np.zeros(len(table), bool)
        for name in self._layers:
            if name in self._known and self._known[name].dtype.kind == "f":
                beyond = ~table[name].between(self._known[name].min(), self._known[name].max()).to_numpy()
                self._counts["outside", name] += int(beyond.sum())
                outside |= beyond
        self._counts.update({("all", "outside"): int(outside.sum()), ("all", "usable"): len(table)})

    def sites(self, table: pd.DataFrame) -> tuple[Rows, Sites]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                rows = self.fit.design.rows(table, fitted=self.fit.source)
            except InputError as error:
                raise InputError(Message("{} {}", error, _NUMBERING)) from None
        # Each window would say the same with other counts.
        for one in caught:
            self._warnings.setdefault(re.sub(r"[-\d,. ]+", "", str(one.message))[:40], one)
        sites = as_sites(rows, self.fit.design, self.fit.arrangement.basis)
        beyond, width = distances_beyond(self.fit.arrangement.sites.coords, sites.coords)
        self._counts["all", "far"] += int(np.sum(beyond > width))
        return rows, sites

    def report(self) -> None:
        counts, usable, design = self._counts, self._counts["all", "usable"], self.fit.design
        if not usable:
            extents = "; ".join(f"{one.raster.file} covers {one.raster.grid.extent}" for one in self._layers.values())
            raise InputError(f"No cell has a value in every raster. Check the files: {extents}.")
        for name, layer in self._layers.items():
            if name != self._first and (count := counts["missing", name]):
                message = f"{count:,} cells of {self.file} have no value in {layer.raster.file}, and get no prediction."
                warn(message, DataWarning)
            if count := counts["unseen", name]:
                warn(
                    f"{count:,} cells of {layer.raster.file} are in a class that no site of the fit is in "
                    f"({listing(sorted(self._unseen[name]))}), and get no prediction. To map them, merge that class "
                    "with another.",
                    DataWarning,
                )
        if count := counts["all", "outside"]:
            each = ", ".join(f"{n:,} in {name!r}" for (kind, name), n in counts.items() if kind == "outside" and n)
            warn(
                f"{count:,} of {usable:,} cells have a covariate outside the range that was fitted ({each}). "
                "Their predictions are extrapolated.",
                DataWarning,
            )
        if count := counts["all", "far"]:
            warn(
                Message(
                    "{:,} of {:,} cells lie far outside the data, where the responses say nothing. {} covers {}. The "
                    "data have {}. If the systems differ, give the data's as `crs`.",
                    count,
                    usable,
                    self.file,
                    self.grid.extent,
                    extent_in_words(self.fit.source.coords[:, 0], self.fit.source.coords[:, 1], design.system),
                ),
                DataWarning,
            )
        for one in self._warnings.values():
            # The count of covariates outside their range covers every spline's own warning of that.
            if "is extrapolated" not in str(one.message) or not counts["all", "outside"]:
                warn(Message("In one part of the rasters: {} {}", one.message, _NUMBERING), one.category)


@contextlib.contextmanager
def cells_of(fit: FitRecord, rasters: Any, at: Mapping[str, Any] | None) -> Iterator[Cells]:
    with all_opened(rasters) as opened:
        yield Cells(fit, opened, at)


def cells_for_a_map(fit: FitRecord, rasters: Any, at: Mapping[str, Any] | None) -> tuple[FitRecord, pd.DataFrame]:
    """No more cells than a figure can show, upright in the fit's coordinates; and the fit as it reads them."""
    with all_opened(rasters) as opened:
        grids = (one.grid.upright_in(fit.design.system, _CELLS_A_SIDE_ON_MAPS) for one in opened.values())
        cells = Cells(fit, opened, at, next(grids, None))
        table = cells.table(np.arange(cells.grid.width * cells.grid.height))
        cells.report()
    return cells.fit, table
