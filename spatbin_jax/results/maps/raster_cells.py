"""The cells of rasters, as new sites for a fit."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from spatbin_jax.data import Rows
from spatbin_jax.data.geo.limits import refuse_too_many_cells
from spatbin_jax.data.geo.pixels import PixelGrid
from spatbin_jax.data.geo.raster_columns import warn_of_unused
from spatbin_jax.data.geo.regridding import Regridded
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import distinct
from spatbin_jax.data.reading.rasters import Raster, all_opened
from spatbin_jax.errors import DataWarning, InputError, Message, quietly, warn
from spatbin_jax.geometry.distances import evenly
from spatbin_jax.inference.sites import Sites
from spatbin_jax.results.maps.cells import Cells, NewSites
from spatbin_jax.results.maps.filling import filled
from spatbin_jax.results.maps.grid import coordinate_columns, like_the_data
from spatbin_jax.results.record import FitRecord

_CELLS_A_SIDE_ON_MAPS = 400
_NUMBERING = "(The rows are the raster's cells, numbered from 0 along each line from the top. Counts are of one part.)"


def _with_named_coordinates(fit: FitRecord) -> FitRecord:
    """Making a geometry for each of millions of cells would be slow."""
    names = fit.design.coords or (("longitude", "latitude") if fit.design.lonlat else ("x", "y"))
    while fit.design.coords is None and {*names} & {str(name).casefold() for name in fit.source.covariates}:
        names = f"{names[0]}_", f"{names[1]}_"
    return replace(fit, design=replace(fit.design, coords=names))


def _is_straight(fit: FitRecord, name: str) -> bool:
    """Whether all that the formula makes of a covariate is linear in it, so that it can be averaged first."""
    known = fit.source.covariates
    some, found = known.iloc[evenly(len(known), 20)], []
    try:
        with quietly():
            for value in np.linspace(known[name].min(), known[name].max(), 6):
                changed = some.assign(**{name: value})
                found.append(
                    np.column_stack([*fit.design.matrix(changed)[:2], *fit.design.multipliers(changed).values()])
                )
    except InputError:
        return False
    return bool(np.all(np.abs(np.diff(found, 2, axis=0)) <= 1e-6 * np.abs(found).max(axis=0)))


class RasterCells(Cells):
    """The first raster's cells, or those of `grid`. The rasters in `asked` are open."""

    def __init__(self, fit: FitRecord, asked: NewSites, marginal: bool = False, grid: PixelGrid | None = None) -> None:
        if not asked.new:
            raise InputError("Give at least one raster. If the model has no covariates, any raster can set the grid.")
        super().__init__(_with_named_coordinates(fit), asked, marginal)
        spelling = {str(name).casefold(): str(name) for name in fit.source.covariates if name not in asked.new}
        rasters = {spelling.get(name.casefold(), name): one.or_in(fit.design.system) for name, one in asked.new.items()}
        self._first = next(iter(rasters))
        self.file, self.grid = rasters[self._first].file, grid or rasters[self._first].grid
        self._axes, self._known = coordinate_columns(self.fit), fit.source.covariates
        self._refuse_lacking(rasters)
        warn_of_unused([name for name in rasters if name != self._first and name not in self._known])
        self._layers = {
            name: self._regridded(name, one)
            for name, one in rasters.items()
            if name == self._first or name in self._known
        }
        for layer in self._layers.values() if grid is None else ():
            if layer.how:
                warn(f"{layer.raster.file} is not on the grid of {self.file}, so {layer.how}.", DataWarning)
        self._counts: Counter[tuple[str, str]] = Counter()
        self._unseen: dict[str, set[str]] = {}

    def _regridded(self, name: str, raster: Raster) -> Regridded:
        design = self.fit.design
        measurement = name in self._known and self._known[name].dtype.kind == "f" and name != design.time
        if raster.grid.lines_up_with(self.grid) or not (measurement and design.variables.get(name, True)):
            return Regridded(raster, self.grid, classes=True)
        return Regridded(raster, self.grid, classes=False, curved=not _is_straight(self.fit, name))

    def _refuse_lacking(self, rasters: Mapping[str, Raster]) -> None:
        given = pd.DataFrame(columns=list(dict.fromkeys([*rasters, *self._axes])), dtype=float)
        columns = filled(self.fit, given, self.asked.at).columns
        if lacking := [name for name in map(str, self._known) if name not in columns]:
            message = "The model needs {}, which no raster gives. Add a raster of that name, or one value in `at`."
            raise InputError(Message(message, listing(lacking)))

    def table(self, numbers: np.ndarray) -> pd.DataFrame:
        """Of the cells with these numbers, counted row by row, those that have every covariate."""
        rows, columns = np.divmod(numbers, self.grid.width)
        usable, values = np.ones(len(numbers), bool), {}
        for name, layer in self._layers.items():
            values[name] = np.full(len(numbers), np.nan)
            values[name][usable] = layer.at(columns[usable], rows[usable])
            # Where a raster of levels has a gap, the cell is in no level in particular.
            if name not in self.fit.design.only_groups or name == self._first:
                self._counts["missing", name] += int(np.sum(usable & np.isnan(values[name])))
                usable &= ~np.isnan(values[name])
            if name in self.fit.design.memory["text"] and name in self.fit.design.variables:
                usable &= self._is_fitted_class(name, np.where(usable, values[name], np.nan))
        places = list(self.grid.places(columns[usable] + 0.5, rows[usable] + 0.5, self.fit.design.system))
        places = [np.where(np.isfinite(one), one, np.nan) for one in places]
        places[0] = like_the_data(places[0], self.fit) if self.fit.design.lonlat else places[0]
        found = {name: one[usable] for name, one in values.items() if name in self._known}
        found |= {name: places[axis] for name, axis in self._axes.items()}
        table = pd.DataFrame(found, index=numbers[usable])[~np.isnan(places[0] + places[1])]
        self._counts["all", "usable"] += len(table)
        return filled(self.fit, table, self.asked.at)

    def _is_fitted_class(self, name: str, values: np.ndarray) -> np.ndarray:
        codes, labels = distinct(pd.Series(values))
        unseen = np.append(~np.isin(labels, self._known[name].cat.remove_unused_categories().cat.categories), False)
        self._unseen.setdefault(name, set()).update(np.compress(unseen[:-1], labels).tolist())
        self._counts["unseen", name] += int(unseen[codes].sum())
        return ~unseen[codes]

    def sites(self, table: pd.DataFrame, of_areas: tuple[str, ...] = ()) -> tuple[Rows, Sites]:
        try:
            return super().sites(table, of_areas)
        except InputError as error:
            raise InputError(Message("{} {}", error, _NUMBERING)) from None

    def report(self) -> None:
        counts = self._counts
        if not counts["all", "usable"]:
            extents = "; ".join(f"{one.raster.file} covers {one.raster.grid.extent}" for one in self._layers.values())
            raise InputError(f"No cell has a value in every raster. Check the files: {extents}.")
        for name, layer in self._layers.items():
            if name != self._first and (count := counts["missing", name]):
                message = f"{count:,} cells of {self.file} have no value in {layer.raster.file}, and get no prediction."
                warn(message, DataWarning, topic=f"gaps in {name}")
            if count := counts["unseen", name]:
                warn(
                    f"{count:,} cells of {layer.raster.file} are in a class that no site of the fit is in "
                    f"({listing(sorted(self._unseen[name]))}), and get no prediction. To map them, merge that class "
                    "with another.",
                    DataWarning,
                    topic=f"classes of {name}",
                )
        self.doubts.report(of_one_piece=_NUMBERING)


@contextlib.contextmanager
def raster_cells(fit: FitRecord, asked: NewSites, marginal: bool, for_a_figure: bool = False) -> Iterator[RasterCells]:
    """A figure gets no more cells than it can show, upright in the fit's coordinates."""
    with all_opened(asked.new) as opened:
        first, pixels = next(iter(opened.values()), None), None
        if first is not None:
            refuse_too_many_cells(first.grid.width * first.grid.height, first.file)
            pixels = first.grid.upright_in(fit.design.system, _CELLS_A_SIDE_ON_MAPS) if for_a_figure else None
        yield RasterCells(fit, replace(asked, new=opened), marginal, pixels)
