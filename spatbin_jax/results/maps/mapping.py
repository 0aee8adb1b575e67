"""The predictions that a map shows: at a table's sites, on rasters, or on the fit's own grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spatbin_jax.data.reading.rasters import are_rasters
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.results.maps.cells import cells_for_a_map
from spatbin_jax.results.maps.grid import grid, refuse_at_for_a_table
from spatbin_jax.results.maps.prediction import Surface, predicted
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.times import at_times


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


def mapped(fit: FitRecord, asked: MapRequest) -> Surface:
    if are_rasters(asked.new):
        timed = {fit.design.time: asked.time} if fit.design.time and asked.time is not None else {}
        fit, new = cells_for_a_map(fit, asked.new, {**(asked.at or {}), **timed})
    else:
        refuse_at_for_a_table(asked.new, asked.at)
        new = grid(fit, at=asked.at) if asked.new is None else asked.new
    new = new if asked.time is None else at_times(fit, new, [asked.time])
    return predicted(fit, new, Wanted(asked.level, asked.marginal, asked.exceed), asked.rasters)
