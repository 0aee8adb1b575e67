"""How much of each area's weight lies in each of the new cells."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.data import read_table
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.geo.areas import Areas, read_areas
from spatbin_jax.data.geo.counts import counts_under
from spatbin_jax.data.geo.limits import refuse_too_many_cells
from spatbin_jax.data.geo.overlap import cells_within, counts_by_area, counts_by_cell, overlap, zone_codes
from spatbin_jax.data.geo.pixels import PixelGrid
from spatbin_jax.data.geo.raster_columns import at_sites
from spatbin_jax.data.messages import listing, plural, which_rows
from spatbin_jax.data.reading.rasters import Raster, names_a_raster, opened
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.results.maps.cells import TableCells, places_of
from spatbin_jax.results.maps.raster_cells import RasterCells
from spatbin_jax.results.record import require_places

# Totals hold every cell in memory at once.
MOST_SUMMED = 100_000_000
_CELLS_AT_ONCE = 250_000
# Past this share of a polygon, what lies beyond a table's grid is more than the edge of its outermost cells.
_MORE_THAN_AN_EDGE = 0.05


class Zones(NamedTuple):
    """Areas on the ground."""

    shapes: Areas | Raster
    labels: pd.Index
    names: pd.DataFrame  # for each, its label and whatever else its layer calls it


class Shares(NamedTuple):
    table: pd.DataFrame  # of cells
    weights: sparse.csr_array  # (areas, cells)
    uncovered: np.ndarray  # each area's weight where there is no cell; NaN if there is some, of unknown amount


@contextlib.contextmanager
def zones_of(given: Any, label: str | None, title: str, system: str | None) -> Iterator[Zones | None]:
    """From polygons or a raster of areas' numbers, which is called `title`. None if nothing is `given`."""
    if label is not None and (given is None or names_a_raster(given)):
        raise InputError(Message("`label` names a column of polygons, and `by` gives none. Leave it out."))
    if given is None:
        yield None
    elif names_a_raster(given):
        with opened(given, "by") as raster:
            labels = pd.Index(zone_codes(raster), name=title)
            yield Zones(raster.or_in(system), labels, labels.to_frame(index=False))
    else:
        layer = read_table(given, labels=[label] if label else None) if isinstance(given, str | os.PathLike) else given
        polygons = read_areas(layer, label)
        yield Zones(polygons, polygons.labels, _names(layer, polygons.labels))


def _names(layer: Any, labels: pd.Index) -> pd.DataFrame:
    names = labels.to_frame(index=False, name=labels.name or "area")
    if isinstance(layer, pd.DataFrame) and len(layer) == len(labels):
        others = {name: one.to_numpy() for name, one in layer.items() if name not in (layer.geometry.name, *names)}
        return pd.concat([names, pd.DataFrame(others)], axis=1)
    return names


def of_rasters(cells: RasterCells, zones: Zones, counts: Raster | None) -> Shares:
    whole = cells.grid.width * cells.grid.height
    within = min(cells_within(zones.shapes, cells.grid).sum(), whole) if isinstance(zones.shapes, Areas) else 0
    refuse_too_many_cells(within, cells.file, MOST_SUMMED)
    found = overlap(zones.shapes, zones.labels.to_numpy(), cells.grid, cells.file, counts)
    refuse_too_many_cells(len(found.cells), cells.file, MOST_SUMMED)
    if not len(found.cells):
        raise InputError(f"No area has any weight within {cells.file}, which covers {cells.grid.extent}.")
    table = pd.concat(map(cells.table, np.array_split(found.cells, 1 + len(found.cells) // _CELLS_AT_ONCE)))
    usable = np.isin(found.cells, table.index)
    return Shares(table, found.weights[:, np.flatnonzero(usable)], found.beyond + found.weights @ ~usable)


def of_table(cells: TableCells, zones: Zones | None, weights: Raster | str | None) -> Shares:
    """`weights` is a raster of counts or the name of a column. With no `zones`, all the cells are one area."""
    if zones is not None or isinstance(weights, Raster):
        require_places(cells.fit, "way to lay polygons or rasters over its rows. Give columns instead")
    if zones is not None and cells.extent is not None:
        return _of_grid(cells, *cells.extent, zones, weights)
    places, design = places_of(cells.fit, cells.table), cells.fit.design
    if zones is None:
        shares = sparse.csr_array(np.ones((1, len(places))))
    elif isinstance(zones.shapes, Areas):
        shares = zones.shapes.shares_of(places, design.system, design.lonlat)
    else:
        shares = indicators(zones.labels.get_indexer(_under(zones.shapes, cells)), len(zones.labels))
    warn_if_uncounted(cells.table.index, shares.sum(axis=0) == 0)
    shares, uncovered = sparse.csr_array(shares * _row_weights(cells, weights)), np.zeros(shares.shape[0])
    if zones is not None and isinstance(weights, Raster):
        whole = counts_by_area(zones.shapes, zones.labels.to_numpy(), weights)
        uncovered = np.maximum(whole - shares.sum(axis=1), 0)
    return Shares(cells.table, shares, uncovered)


def indicators(codes: np.ndarray, count: int) -> sparse.csr_array:
    """(count, rows): a one at each row's code, unless that is -1."""
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (codes[rows], rows)), shape=(count, len(codes)))


def warn_if_uncounted(index: pd.Index, alone: np.ndarray) -> None:
    if alone.any():
        where = which_rows(index, alone)
        warn(f"{plural(int(alone.sum()), 'new site')} in no area, and not counted: {where}.", DataWarning)


def _of_grid(cells: TableCells, grid: PixelGrid, numbers: np.ndarray, zones: Zones, weights: Any) -> Shares:
    """A table's regular cells are shared among the areas as a raster's are."""
    counts = weights if isinstance(weights, Raster) else None
    found = overlap(zones.shapes, zones.labels.to_numpy(), grid, cells.file, counts, quiet=counts is None)
    to_rows = indicators(pd.Index(found.cells).get_indexer(numbers), len(found.cells))
    absent = ~np.isin(found.cells, numbers)
    warn_if_uncounted(cells.table.index, numbers < 0)
    if counts is not None:
        return Shares(cells.table, found.weights @ to_rows, found.beyond + found.weights @ absent)
    rows, columns = np.divmod(found.cells, grid.width)
    parts = sparse.csr_array(found.weights / grid.cell_areas(columns + 0.5, rows + 0.5))
    # A table that was cut to the polygons by its cells' centres lacks slivers all round, which is no fault.
    uncovered = parts @ (absent & (parts.sum(axis=0) > 0.5))
    if isinstance(zones.shapes, Areas):
        whole = cells_within(zones.shapes, grid)
        beyond = whole - parts.sum(axis=1)
        uncovered += np.where(beyond > _MORE_THAN_AN_EDGE * whole, beyond, 0)
    if weights is not None:
        uncovered = _of_unknown_weight(zones.labels, uncovered, parts.sum(axis=1))
    return Shares(cells.table, sparse.csr_array(parts @ to_rows * _row_weights(cells, weights)), uncovered)


def _of_unknown_weight(labels: pd.Index, uncovered: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """A column says nothing of the weight where the table has no cells."""
    share = uncovered / np.maximum(uncovered + covered, 1e-300)
    if (partial := (share > _MORE_THAN_AN_EDGE) & (covered > 0)).any():
        message = (
            "The new sites leave out {:.0%} or more of the ground in {}. Any weight there is not counted, and "
            "left_out is unknown. To count it, give `weights` as a raster."
        )
        warn(Message(message, share[partial].min(), listing(labels[partial])), DataWarning)
    return np.where(share > _MORE_THAN_AN_EDGE, np.nan, 0)


def _under(raster: Raster, cells: TableCells) -> np.ndarray:
    places = places_of(cells.fit, cells.table)
    return at_sites(raster, places[:, 0], places[:, 1], cells.fit.design.system)[0]


def _counts_at(counts: Raster, cells: TableCells) -> np.ndarray:
    """The sites of a regular grid stand for their whole cells. Others can stand only for the cell under them."""
    if cells.extent is not None:
        return counts_by_cell(*cells.extent, counts)
    warn(
        f"The new sites are not a regular grid, so each weighs only the count in the one cell of {counts.file} "
        "under it. For totals over whole areas, give rasters or a grid.",
        DataWarning,
    )
    _under(counts, cells)  # refuses a raster that misses every site
    x, y = places_of(cells.fit, cells.table).T
    return counts_under(counts, x, y, cells.fit.design.system)


def _row_weights(cells: TableCells, weights: Raster | str | None) -> np.ndarray:
    index = cells.table.index
    if weights is None:
        return np.ones(len(index))
    if isinstance(weights, Raster):
        values = _counts_at(weights, cells)
    else:
        values = Columns(cells.table).numbers(weights, Message("`weights`"), codes_only=True)
    if (negative := values < 0).any():
        where = which_rows(index, negative)
        raise InputError(Message("`weights` is negative in {}. Correct those, or leave them empty.", where))
    if (gaps := np.isnan(values)).any():
        warn(Message("`weights` is missing in {}, which count as zero.", which_rows(index, gaps)), DataWarning)
    return np.nan_to_num(values)
