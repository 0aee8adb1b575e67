"""New sites that cover a fit's region."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatbin_jax.data.checks.doubtful_sites import stray_sites
from spatbin_jax.data.geo.locations import as_layer
from spatbin_jax.data.messages import no_such_column
from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.distances import scales
from spatbin_jax.geometry.lattice import find_lattice
from spatbin_jax.geometry.surfaces import EARTH_RADIUS_KM, Geometry, positions
from spatbin_jax.inference.structure import TIME
from spatbin_jax.options import POSITIVE, integer_from
from spatbin_jax.quotas import usable_cores
from spatbin_jax.results.maps.filling import filled, fixed_by_time
from spatbin_jax.results.record import FitRecord, require_places

_MOST_CELLS = 25_000_000


def _square_cells(known: np.ndarray, lonlat: bool, cells: int | None, spacing: float | None) -> np.ndarray:
    planar = Geometry.of(lonlat).map_coordinates(known)
    middle, extent = (planar.min(axis=0) + planar.max(axis=0)) / 2, np.ptp(planar, axis=0)
    # The length of one unit of each coordinate.
    unit = np.radians([max(np.cos(np.radians(middle[1])), 0.1), 1]) * EARTH_RADIUS_KM if lonlat else np.ones(2)
    step = (spacing or max(extent * unit) / (cells or 100)) / unit
    counts = np.maximum(np.ceil(extent / step - 1e-6), 1)
    if counts.prod() > _MOST_CELLS:
        raise InputError(
            f"That grid has {counts.prod():,.0f} cells, and the limit is {_MOST_CELLS:,}. Make it coarser."
        )
    centres = middle + step * (np.argwhere(np.ones(counts.astype(int), bool)) - (counts - 1) / 2)
    (between, across), gaps = scales(known), KDTree(known).query(positions(centres, lonlat), workers=usable_cores())[0]
    return centres[gaps <= max(across / 10, 2 * between, gaps.min())]


def _centres(fit: FitRecord, cells: int | None, spacing: float | None) -> np.ndarray:
    known, lonlat = fit.arrangement.sites.coords, fit.design.lonlat
    if not fit.model.on_lattice:
        # A few stray sites would stretch the grid until hardly a cell fell in the study area.
        centres = _square_cells(known[~stray_sites(known)], lonlat, cells, spacing)
    elif cells or spacing:
        raise InputError("A lattice model predicts at its own cells. Leave out the grid's size and spacing.")
    else:
        lattice = find_lattice(known, Geometry.of(lonlat))
        centres = lattice.corner + lattice.step * np.argwhere(lattice.filled())
    if lonlat:
        centres[:, 0] = like_the_data(centres[:, 0], fit)
    return centres


def _typical(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.mode().iloc[0]
    return np.quantile(column, 0.5, method="lower")


def _held_value(fit: FitRecord, name: str) -> Any:
    column = fit.source.covariates[name]
    if name == fit.design.time:
        return column.iloc[fit.arrangement.order[np.argmax(fit.arrangement.sites.inputs[TIME])]]
    return _typical(column)


def coordinate_columns(fit: FitRecord) -> dict[str, int]:
    """The axis of each column that holds a coordinate. The formula may spell one in another case than `coords`."""
    names = fit.design.coords or ()
    for name in set(names) & set(fit.design.memory["text"]):
        raise InputError(
            f"The coordinate {name!r} is a factor in the formula, so there is no grid. Give the new sites."
        )
    return {name: axis for axis, name in enumerate(names)} | {
        str(other): axis
        for axis, name in enumerate(names)
        for other, column in fit.source.covariates.items()
        if str(other).casefold() == name.casefold() and np.array_equal(column, fit.source.coords[:, axis])
    }


def held_at_typical(fit: FitRecord, given: Iterable[str]) -> list[str]:
    """The covariates, other than those `given`, that the grid holds at their median or commonest value."""
    design, areas = fit.design, fit.design.structure.areas
    known = {*given, design.time, *fixed_by_time(fit), *coordinate_columns(fit), *design.only_groups}
    if areas is not None and not design.located:
        known.add(areas.name)
    return [str(name) for name in fit.source.covariates if name not in known]


def like_the_data(longitudes: np.ndarray, fit: FitRecord) -> np.ndarray:
    """Running from 0 or from -180, as the data's do, since a formula may use them as a covariate."""
    west = 0 if fit.source.coords[:, 0].max() > 180 else -180
    return (longitudes - west) % 360 + west


def grid(
    fit: FitRecord, cells: int | None = None, spacing: float | None = None, at: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    at = at or {}
    if cells is not None and spacing is not None:
        raise InputError("Give the grid's number of cells or its spacing, not both.")
    if cells is not None:
        integer_from(2).check("The grid's number of cells", cells)
    if spacing is not None:
        POSITIVE.check("spacing", spacing)
    areas = None if fit.design.located else fit.design.structure.areas
    if areas is None:
        require_places(fit, "grid. Give a table of new rows")
    elif cells or spacing:
        raise InputError("A model of areas predicts for its own areas. Leave out the grid's size and spacing.")
    axes, centres = (
        coordinate_columns(fit),
        fit.design.areas.graph.positions if areas and fit.design.areas else _centres(fit, cells, spacing),
    )
    names = [name for name in map(str, fit.source.covariates) if name not in axes]
    for name in at.keys() - set(names):
        raise no_such_column(name, names, Message("`at`"))
    left_open = {*fit.design.only_groups, *fixed_by_time(fit)}
    held = {name: _held_value(fit, name) for name in names if name not in left_open}
    places = pd.DataFrame({name: centres[:, axis] for name, axis in axes.items()}, index=pd.RangeIndex(len(centres)))
    if areas is not None and areas.name not in at:
        places[areas.name] = fit.design.group_levels(areas.name)
        held.pop(areas.name, None)
    table = filled(fit, places, held | dict(at))[[*axes, *names]]
    return table if fit.design.coords or areas else as_layer(table, centres, fit.design.crs)
