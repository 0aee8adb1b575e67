"""How much of each area's weight, such as its people, lies in each cell of a grid.

Counts are never resampled. They are shared among the polygons on their own raster's cells, and each share goes whole
to the grid's cell that it lies in. So every sum is kept, and people stay on their own side of a border.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.data.geo.areas import Areas
from spatbin_jax.data.geo.counts import Counts
from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.limits import refuse_too_many_cells
from spatbin_jax.data.geo.pixels import PixelGrid
from spatbin_jax.data.geo.reference_systems import as_system
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.rasters import Raster
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.memory import refuse_past_quota

_WINDOW = 1024

# Counts on another grid are cut into pieces, of which at least this many lie along a side of the grid's cells.
_PIECES_A_SIDE = 2

# To follow a finer raster of areas, a cell's side is cut into at most this many pieces.
_MOST_PIECES = 16

# An area is reported if more than this share of it lies beyond the raster.
_NEGLIGIBLE = 0.01

# The least memory that each of an area's cells takes, at the point where their numbers are sorted.
_BYTES_A_CELL = 80

# About how fast one core shares a raster's counts among areas.
_CELLS_A_MINUTE = 100_000_000


class Overlap(NamedTuple):
    cells: np.ndarray  # numbered row by row
    weights: sparse.csr_array  # (areas, those cells)
    beyond: np.ndarray  # each area's weight outside the grid


class _Pieces(NamedTuple):
    area: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    share: np.ndarray  # of the cell


def _in_pixels(areas: Areas, grid: PixelGrid) -> tuple[np.ndarray, np.ndarray]:
    """Shapes in pixel coordinates, where every grid is upright; and the area that each is of.

    The rows are negated because exactextract counts them downwards.
    """
    shapely, shapes = geo_library("shapely", "A polygon"), areas.in_system(grid.system)
    # Longitudes repeat, so an area may also meet the grid a turn to the east or to the west.
    turns = [0, -360, 360] if grid.in_degrees else [0]
    copies = [
        shapely.transform(
            shapes, lambda xy, turn=turn: np.column_stack(grid.own_pixels(xy[:, 0] + turn, xy[:, 1])) * [1, -1]
        )
        for turn in turns
    ]
    return np.concatenate(copies), np.tile(np.arange(len(shapes)), len(turns))


def cells_within(areas: Areas, grid: PixelGrid) -> np.ndarray:
    """Each polygon's whole area in the grid's cells, whether or not the grid reaches that far."""
    shapes, _ = _in_pixels(areas, grid)
    return geo_library("shapely", "A polygon").area(shapes[: len(areas.labels)])


def _cells_to_visit(areas: Areas | Raster, grid: PixelGrid) -> float:
    """About how many of the grid's cells lie within the areas."""
    if isinstance(areas, Raster):
        cells_of_a_zone_cell = grid.cells_across(areas.grid) ** 2
        return min(grid.width * grid.height, areas.grid.width * areas.grid.height * cells_of_a_zone_cell)
    shapely = geo_library("shapely", "A polygon")
    shapes, _ = _in_pixels(areas, grid)
    frame = shapely.box(0, -grid.height, grid.width, 0)
    shapes = shapes[shapely.STRtree(shapes).query(frame)]
    return float(shapely.area(shapely.intersection(shapely.make_valid(shapes), frame)).sum())


def _refuse_to_hold(cells: float) -> None:
    remedy = "Take fewer areas at a time, or make the cells wider: gdalwarp -tr WIDTH HEIGHT fine.tif coarse.tif."
    refuse_past_quota(f"Adding up {cells:,.0f} cells", _BYTES_A_CELL * cells, remedy)


def _refuse_too_much_work(areas: Areas | Raster, grid: PixelGrid, file: str, counts: Raster | None) -> None:
    if isinstance(areas, Raster):
        refuse_too_many_cells(areas.grid.width * areas.grid.height, areas.file)
    if counts is None:
        refuse_too_many_cells(visited := _cells_to_visit(areas, grid), file)
        if isinstance(areas, Areas):  # a raster of areas may be mostly empty
            _refuse_to_hold(visited)
        return
    visited = _cells_to_visit(areas, counts.grid)
    refuse_too_many_cells(visited, counts.file)
    # Counts are cut as fine as the grid wherever the areas hold any, even beyond the grid.
    refuse_too_many_cells(visited * grid.cells_across(counts.grid) ** 2, file)
    if visited > 2 * _CELLS_A_MINUTE:
        warn(
            f"The areas cover {visited:,.0f} cells of {counts.file}, which may take {visited / _CELLS_A_MINUTE:,.0f} "
            "minutes to add up. Wider cells are quicker: gdalwarp -tr WIDTH HEIGHT -r sum fine.tif coarse.tif.",
            RuntimeWarning,
        )


def _windows_that_meet(tree: Any, rows: slice, columns: slice) -> Iterator[tuple[slice, slice]]:
    """Found by halving, so that small polygons on a huge raster cost little."""
    box = geo_library("shapely", "A polygon").box(columns.start, -rows.stop, columns.stop, -rows.start)
    if not len(tree.query(box, predicate="intersects")):
        return
    quarters = list(product(_halves(rows), _halves(columns)))
    if len(quarters) == 1:
        yield rows, columns
        return
    for quarter in quarters:
        yield from _windows_that_meet(tree, *quarter)


def _halves(span: slice) -> list[slice]:
    """Each of whole windows. A single window is not cut."""
    windows = math.ceil((span.stop - span.start) / _WINDOW)
    middle = span.start + windows // 2 * _WINDOW
    return [span] if windows == 1 else [slice(span.start, middle), slice(middle, span.stop)]


def _warn_of_parts_beyond(labels: np.ndarray, inside: np.ndarray, whole: np.ndarray, file: str) -> None:
    if (cut := (inside > 0) & (inside < (1 - _NEGLIGIBLE) * whole)).any():
        warn(f"Part of {listing(labels[cut].tolist())} lies beyond {file}, and is not counted.", DataWarning)


def _by_polygons(areas: Areas, grid: PixelGrid, file: str, quiet: bool) -> Iterator[_Pieces]:
    shapely, extract = geo_library("shapely", "A polygon"), geo_library("exactextract", "Sharing cells among polygons")
    geopandas, source = geo_library("geopandas", "A polygon"), geo_library("exactextract.raster", "That")
    (shapes, owners), count = _in_pixels(areas, grid), len(areas.labels)
    plane = as_system("EPSG:3857").to_wkt()  # exactextract wants some system named, and the same for both
    tree, covered = shapely.STRtree(shapes), np.zeros(count)
    windows = list(_windows_that_meet(tree, slice(0, grid.height), slice(0, grid.width)))
    for number, (rows, columns) in enumerate(windows):
        progress.report(f"Sharing cells among areas: {number / len(windows):.0%}")
        box, width = (columns.start, -rows.stop, columns.stop, -rows.start), columns.stop - columns.start
        if len(near := tree.query(shapely.box(*box))):
            blank = source.NumPyRasterSource(np.zeros((rows.stop - rows.start, width), np.float32), *box, srs_wkt=plane)
            layer = geopandas.GeoDataFrame(geometry=shapes[near], crs=plane)
            found = extract.exact_extract(blank, layer, ["cell_id", "coverage"], output="pandas")
            down, across = np.divmod(np.concatenate(list(found.cell_id)).astype(np.int64), width)
            area, share = (
                np.repeat(owners[near], found.cell_id.map(len)),
                np.concatenate(list(found.coverage)).astype(float),
            )
            covered += np.bincount(area, share, count)
            yield _Pieces(area, columns.start + across, rows.start + down, share)
    if not covered.any():
        message = "{} misses all the areas. It covers {}. The areas cover {}. Check the files."
        raise InputError(Message(message, file, grid.extent, areas.extent))
    if not quiet:
        _warn_of_parts_beyond(areas.labels.to_numpy(), covered, shapely.area(shapes[:count]), file)


def _by_zones(zones: Raster, codes: np.ndarray, grid: PixelGrid, file: str, quiet: bool) -> Iterator[_Pieces]:
    inside, whole = np.zeros((2, len(codes)))
    least, most = np.full(2, np.inf), np.full(2, -np.inf)
    for window in zones.grid.windows(_WINDOW):
        known = ~np.isnan(values := zones.read(*window))
        (rows, columns), area = np.mgrid[window][:, known], np.searchsorted(codes, values[known])
        pixels = grid.of_other(zones.grid, columns + 0.5, rows + 0.5)
        least = np.fmin(least, np.fmin.reduce(pixels, axis=1, initial=np.inf))
        most = np.fmax(most, np.fmax.reduce(pixels, axis=1, initial=-np.inf))
        inside += np.bincount(area, grid.holds(*pixels), len(codes))
        whole += np.bincount(area, minlength=len(codes))
    if not quiet:
        _warn_of_parts_beyond(codes, inside, whole, file)
    # The zones' cells reach beyond their centres, and in another system some are larger than others.
    margin = _WINDOW + 4 * grid.cells_across(zones.grid)
    for window in _windows_between(grid, least - margin, most + margin):
        rows, columns = np.mgrid[window].reshape(2, -1)
        values = zones.at(*zones.grid.of_other(grid, columns + 0.5, rows + 0.5))
        known = ~np.isnan(values)
        yield _Pieces(np.searchsorted(codes, values[known]), columns[known], rows[known], np.ones(known.sum()))


def _windows_between(grid: PixelGrid, least: np.ndarray, most: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """The windows that cover the grid from one (column, row) to another."""
    left, top = np.clip(least, 0, [grid.width, grid.height]).astype(np.int64)
    right, bottom = np.clip(most, 0, [grid.width, grid.height]).astype(np.int64)
    for row, column in product(range(top, bottom, _WINDOW), range(left, right, _WINDOW)):
        yield slice(row, min(row + _WINDOW, bottom)), slice(column, min(column + _WINDOW, right))


def zone_codes(zones: Raster) -> np.ndarray:
    """The distinct values of a raster whose cells say which area they are in."""
    refuse_too_many_cells(zones.grid.width * zones.grid.height, zones.file)
    codes = np.unique(np.concatenate([np.unique(zones.read(*window)) for window in zones.grid.windows(_WINDOW)]))
    if np.any((codes := codes[~np.isnan(codes)]) % 1) or not len(codes):
        raise InputError(f"As a raster of areas, {zones.file} must hold whole numbers. Give polygons instead.")
    return codes.astype(np.int64)


def overlap(
    areas: Areas | Raster, labels: np.ndarray, grid: PixelGrid, file: str, counts: Raster | None, quiet: bool = False
) -> Overlap:
    """With no `counts`, a cell weighs as much as its area. `file` is the raster that the grid is from.

    `quiet` leaves out the warning that part of an area lies beyond the raster.
    """
    _refuse_too_much_work(areas, grid, file, counts)
    parts, fine = 1, grid
    if counts is not None:
        if not counts.grid.lines_up_with(grid):
            parts = int(np.ceil(_PIECES_A_SIDE * grid.cells_across(counts.grid) - 1e-6))
            warn(
                f"{counts.file} is not on the grid of {file}. Each of its counts was spread evenly over its own cell, "
                "and added to the cells that it falls in, so their sum is kept.",
                DataWarning,
            )
        fine, file = counts.grid.divided(parts), counts.file
    if isinstance(areas, Raster) and not areas.grid.lines_up_with(fine):
        more = int(min(np.ceil(areas.grid.cells_across(fine) - 1e-6), _MOST_PIECES))
        fine, parts = fine.divided(more), parts * more

    def pieces(quiet: bool) -> Iterator[_Pieces]:
        if isinstance(areas, Areas):
            return _by_polygons(areas, fine, file, quiet)
        return _by_zones(areas, labels, fine, file, quiet)

    if counts is None:
        return _summed(pieces(quiet), fine.cell_areas, fine, grid, len(labels))
    reader = Counts(counts)

    def weigh(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return reader.at(columns / parts, rows / parts) / parts**2

    found = _summed(pieces(quiet), weigh, fine, grid, len(labels))
    return _summed(pieces(True), weigh, fine, grid, len(labels)) if reader.judge_codes() else found


def _summed(
    pieces: Iterator[_Pieces], weigh: Callable[..., np.ndarray], fine: PixelGrid, grid: PixelGrid, n_areas: int
) -> Overlap:
    """The pieces are of the cells of `fine`, and `weigh` gives those cells' weights from their centres."""
    size = grid.width * grid.height
    found, beyond = [sparse.coo_array((n_areas, size))], np.zeros(n_areas)
    held = 0
    for area, columns, rows, share in pieces:
        centres = columns + 0.5, rows + 0.5
        weight = share * weigh(*centres)
        across, down = grid.of_other(fine, *centres)
        beyond += np.bincount(area, weight * ~(inside := grid.holds(across, down)), n_areas)
        kept = inside & (weight > 0)
        cells = down[kept].astype(np.int64) * grid.width + across[kept].astype(np.int64)
        found.append(sparse.coo_array((weight[kept], (area[kept], cells)), shape=found[0].shape))
        found[-1].sum_duplicates()
        held += found[-1].nnz
        _refuse_to_hold(held)
    area, numbers, weight = (
        np.concatenate(one) for one in zip(*((*one.coords, one.data) for one in found), strict=True)
    )
    cells, which = np.unique(numbers, return_inverse=True)
    return Overlap(cells, sparse.csr_array((weight, (area, which)), shape=(n_areas, len(cells))), beyond)


def counts_by_area(areas: Areas | Raster, labels: np.ndarray, counts: Raster) -> np.ndarray:
    """The whole count within each area."""
    # What lies beyond a grid is added up as it is read, so with a grid of one cell the memory does not grow.
    corner = replace(counts.grid, width=1, height=1)
    shared = overlap(areas, labels, corner, counts.file, counts)
    return shared.weights.sum(axis=1) + shared.beyond


def counts_by_cell(grid: PixelGrid, cells: np.ndarray, counts: Raster) -> np.ndarray:
    """The whole count within each of these cells of an upright grid."""
    x, y = grid.places(*grid.probes(), grid.system)
    everything = np.array([geo_library("shapely", "A polygon").box(x.min(), y.min(), x.max(), y.max())])
    region = Areas(pd.Index(["the new sites' grid"]), everything, grid.system or counts.grid.system)
    found = overlap(region, region.labels.to_numpy(), grid, "the new sites", counts)
    return pd.Series(found.weights.toarray()[0], found.cells).reindex(cells, fill_value=0).to_numpy()
