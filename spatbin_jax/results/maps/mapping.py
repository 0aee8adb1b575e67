"""The predictions that a map shows: at a table's sites, on rasters, or on the fit's own grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatbin_jax.data.reading.rasters import are_rasters
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.results.maps.cells import NewSites, TableCells
from spatbin_jax.results.maps.filling import at_times, held_over_time
from spatbin_jax.results.maps.prediction import Surface, checked, surface_of
from spatbin_jax.results.maps.raster_cells import raster_cells
from spatbin_jax.results.record import FitRecord


@dataclass(frozen=True)
class MapRequest:
    """The arguments of `Fit.plot_map`, which describes them."""

    new: Any = None
    exceed: float | None = None
    level: float = 0.95
    marginal: bool = False
    time: Any = None
    at: Mapping[str, Any] | None = None
    rasters: Any = None  # to read at the sites, if `new` is a table
    groups: Any = None


def mapped(fit: FitRecord, asked: MapRequest) -> Surface:
    wanted, at = checked(Wanted(asked.level, asked.marginal, asked.exceed)), dict(asked.at or {})
    # Rasters and the fit's own grid have no time but the one that they are given.
    timeless = fit.design.time is not None and (asked.new is None or are_rasters(asked.new))
    if timeless and asked.time is not None:
        at[str(fit.design.time)] = asked.time
    new = NewSites(asked.new, at, asked.groups, asked.rasters)

    def timed(table: Any) -> Any:
        if timeless or asked.time is None:
            return table
        held = held_over_time(fit, asked.new, asked.rasters, for_a_map=True)
        return at_times(fit, table, [asked.time], held).assign(**at)

    if are_rasters(asked.new):
        with raster_cells(fit, new, asked.marginal, for_a_figure=True) as cells:
            return surface_of(cells, timed(cells.table(np.arange(cells.grid.width * cells.grid.height))), wanted)
    table = TableCells(fit, new, asked.marginal)
    return surface_of(table, timed(table.table), wanted)
