"""The new sites that make up each area, and their weights."""

import contextlib
import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.geo.areas import Areas
from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.reading.rasters import all_opened, are_rasters, names_a_raster, opened
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.geometry.distances import locations
from spatbin_jax.inference.sites import Sites
from spatbin_jax.results.maps import area_shares
from spatbin_jax.results.maps.area_levels import with_area_levels
from spatbin_jax.results.maps.area_shares import Shares, Zones, warn_if_uncounted, zones_of
from spatbin_jax.results.maps.cells import Cells, NewSites, TableCells, places_of
from spatbin_jax.results.maps.filling import at_times, fixed_by_time, spelled_in
from spatbin_jax.results.maps.raster_cells import RasterCells
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.memory import refuse_past_quota

# In the place of `by`: all the cells are one area.
WHOLE = object()


class Weighted(NamedTuple):
    sites: Sites
    labels: pd.Index  # of the areas
    polygons: Areas | None  # one for each label
    weights: sparse.csr_array  # (areas, sites)
    left_out: np.ndarray  # each area's weight at places that have no prediction


def _is_column(given: Any, names: Collection[str] = ()) -> bool:
    """Text names a column unless it looks like a file, so that a misspelt column is reported as one."""
    return isinstance(given, str) and (given in names or not (os.path.splitext(given)[1] or os.path.exists(given)))


def _parts_of(by: Any, names: Collection[str]) -> list[Any]:
    """`names` are the columns that there are. A raster and then anything else is that raster's band."""
    one_band = names_a_raster(by) and not (isinstance(by, list | tuple) and str(by[1]) in names)
    if by is WHOLE:
        return []
    parts = list(by) if isinstance(by, list | tuple) and not one_band else [by]
    if by is None or not parts:
        raise InputError(Message("Say what the areas are: `by` takes polygons, or a column of the new sites."))
    return parts


def _ground_and_columns(parts: list[Any], names: Collection[str]) -> tuple[Any, list[str]]:
    ground = [one for one in parts if not _is_column(one, names)]
    if len(ground) > 1:
        raise InputError(Message("`by` takes any number of columns, but only one set of polygons or raster of areas."))
    return next(iter(ground), None), list(dict.fromkeys(one for one in parts if _is_column(one, names)))


def _check_room(fit: FitRecord, cells: int, times: int) -> None:
    # Each row's table, design, weights and predictions take some forty numbers, and each term is copied a few times.
    needed = 8.0 * (40 + 3 * len(fit.design.terms)) * cells * times
    refuse_past_quota(f"{cells:,} sites at {times:,} times", needed, "Give fewer sites or `times`.")


def weighted(
    fit: FitRecord,
    asked: NewSites,
    by: Any,
    weights: Any,
    label: str | None,
    times: list[Any] | None = None,
    held: Collection[str] = (),
) -> Weighted:
    """With `times`, the cells are repeated at each, and so are the weights' rows; `labels` stand for one time's.

    The covariates in `held` keep the cells' own values at every time.
    """
    with contextlib.ExitStack() as stack:
        lay_out = _from_rasters if are_rasters(asked.new) else _from_table
        cells, zones, columns, shares = lay_out(stack, fit, asked, by, weights, label)
        if not len(shares.table):
            cells.report()
        table, matrix, uncovered = shares
        # Cells that count for nothing need no prediction, and deserve no warning.
        if not (used := matrix.sum(axis=0) > 0).all() and used.any():
            table, matrix = table[used], matrix[:, np.flatnonzero(used)]
        matrix, labels, zone = _split(table, matrix, zones, _with_times(cells, table, matrix, columns))
        names = labels.to_frame(index=False)
        if zones is not None:
            names = pd.concat([zones.names.iloc[zone].reset_index(drop=True), names.iloc[:, 1:]], axis=1)
        table, matrix, of_areas = with_area_levels(cells.fit, table, matrix, names)
        if times is not None:
            _check_room(fit, len(table), len(times))
            following = [name for name in fixed_by_time(fit) if name not in (*held, *(asked.at or {}))]
            table = at_times(cells.fit, table.drop(columns=following, errors="ignore"), times, held)
            matrix = sparse.block_diag([matrix] * len(times), format="csr")
        rows, sites = cells.sites(table, of_areas)
        cells.report()
    polygons = None
    if zones is not None and isinstance(zones.shapes, Areas):
        polygons = Areas(labels, zones.shapes.shapes[zone], zones.shapes.system)
    left_out = np.tile(uncovered[zone], len(times or [0])) + matrix @ ~rows.kept
    return Weighted(sites, labels, polygons, matrix[:, np.flatnonzero(rows.kept)], left_out)


# The cells; the areas on the ground, if any; the columns that divide those further; and the cells' weights.
_Layout = tuple[Cells, Zones | None, list[str], Shares]


def _from_table(
    stack: contextlib.ExitStack, fit: FitRecord, asked: NewSites, by: Any, weights: Any, label: str | None
) -> _Layout:
    texts = [one for one in (by if isinstance(by, list | tuple) else [by]) if isinstance(one, str)]
    cells = TableCells(fit, asked, labels=tuple(one for one in texts if one not in fit.source.covariates))
    names, system = Columns(cells.table).names, fit.design.system
    ground, columns = _ground_and_columns(_parts_of(by, names), names)
    if weights is not None and not _is_column(weights, names):
        if not names_a_raster(weights):
            raise InputError(Message("`weights` must name a column of the new sites, or a GeoTIFF."))
        weights = stack.enter_context(opened(weights, "weights")).or_in(system)
    zones = stack.enter_context(zones_of(ground, label, "area", system))
    return cells, zones, columns, area_shares.of_table(cells, zones, weights)


def _outline(stack: contextlib.ExitStack, fit: FitRecord, rasters: Any) -> Any:
    """One polygon around the first raster."""
    if not rasters:
        raise InputError("Give new sites, or at least one raster.")
    grid = stack.enter_context(opened(next(iter(rasters.values())), "the first raster")).or_in(fit.design.system).grid
    corners = grid.places(
        np.array([0, grid.width, grid.width, 0]), np.array([0, 0, grid.height, grid.height]), grid.system
    )
    shape = geo_library("shapely", "A polygon").Polygon(np.column_stack(corners))
    return geo_library("geopandas", "A polygon").GeoSeries([shape], pd.Index(["all"]), crs=grid.system)


def _from_rasters(
    stack: contextlib.ExitStack, fit: FitRecord, asked: NewSites, by: Any, weights: Any, label: str | None
) -> _Layout:
    """`by` and `weights` may name one of the rasters, as they may a column of a table."""
    rasters, system, known = asked.new, fit.design.system, list(map(str, fit.source.covariates))
    ground, columns = _ground_and_columns(_parts_of(by, known), [*rasters, *known])
    title = "area"
    if ground is None and (title := next((name for name in columns if name in rasters), "")):
        ground = rasters[title]
        columns.remove(title)
    if by is WHOLE:
        ground = _outline(stack, fit, rasters)
    if ground is None or not set(columns) <= set(known):
        raise InputError(Message("With rasters, `by` must be polygons or a GeoTIFF of areas' numbers, not {!r}.", by))
    counted = weights if isinstance(weights, str) and weights in rasters else None
    weights = rasters[counted] if counted else weights
    if weights is not None and not names_a_raster(weights):
        raise InputError(Message("With rasters, `weights` must be a GeoTIFF too, not {!r}.", weights))
    counts = None if weights is None else stack.enter_context(opened(weights, "weights")).or_in(system)
    zones = stack.enter_context(zones_of(ground, label, title, system))
    assert zones is not None
    covariates = {name: one for name, one in rasters.items() if name not in (title, counted) or name in known}
    layers = stack.enter_context(all_opened(covariates))
    # A model with no covariates needs no raster but one that sets the grid.
    if not layers and not isinstance(stand_in := counts or zones.shapes, Areas):
        layers = {"": stand_in}
    cells = RasterCells(fit, replace(asked, new=layers))
    return cells, zones, columns, area_shares.of_rasters(cells, zones, counts)


def _with_times(cells: Cells, table: pd.DataFrame, weights: sparse.csr_array, columns: list[str]) -> list[str]:
    """The columns to divide by. Cells that are repeated at several times would otherwise be counted several times."""
    if not isinstance(cells, TableCells):
        return columns
    place = locations(np.nan_to_num(places_of(cells.fit, table)))[1]
    keys = [place, *(Columns(table).series(name, Message("`by`")).to_numpy() for name in columns)]
    copies = pd.Series(weights.sum(axis=0)).groupby(keys, dropna=False)
    if 2 * copies.ngroups > len(table):
        return columns
    time = cells.fit.design.time and spelled_in(table, cells.fit.design.time)
    if time and time not in columns and table[time].nunique() > 1:
        message = "The new sites are repeated at several times, so each {!r} has its own rows. Add it to `by`."
        warn(Message(message, time), DataWarning)
        return [*columns, time]
    # Copies with weights of their own, such as age groups, are meant to be added up. So are shares of one.
    if cells.extent is not None and (copies.nunique() == 1).all() and not np.allclose(copies.sum(), 1):
        message = (
            "Each cell of the new sites has about {:.0f} rows of the same weight, and every one is counted. "
            "If they are times or scenarios, add their column to `by`."
        )
        warn(Message(message, len(table) / copies.ngroups), DataWarning)
    return columns


def _split(
    table: pd.DataFrame, weights: sparse.csr_array, zones: Zones | None, columns: list[str]
) -> tuple[sparse.csr_array, pd.Index, np.ndarray]:
    """Each area's weights, divided by these columns' values; the new areas' labels; and the old area of each."""
    if zones is not None and not columns:
        return weights, zones.labels, np.arange(len(zones.labels))
    if not columns:
        return weights, pd.Index(["all"]), np.zeros(1, int)
    codes, levels = zip(
        *(pd.factorize(Columns(table).series(name, Message("`by`")), sort=True) for name in columns), strict=True
    )
    labelled = np.min(codes, axis=0) >= 0
    warn_if_uncounted(table.index, ~labelled)
    combinations, which = np.unique(np.transpose(codes)[labelled], axis=0, return_inverse=True)
    pieces, count = weights[:, np.flatnonzero(labelled)].tocoo(), len(combinations)
    places = pieces.coords[0] * count + which.ravel()[pieces.coords[1]], np.flatnonzero(labelled)[pieces.coords[1]]
    zone, combination = np.divmod(np.arange(weights.shape[0] * count), count)
    parts = [
        pd.Index(level, name=name)[combinations[combination, place]]
        for place, (name, level) in enumerate(zip(columns, levels, strict=True))
    ]
    parts = parts if zones is None else [zones.labels[zone].rename(zones.labels.name or "area"), *parts]
    labels = parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
    return sparse.csr_array((pieces.data, places), shape=(len(zone), len(table))), labels, zone
