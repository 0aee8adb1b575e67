"""The new sites that make up each area, and their weights: from a table, or from rasters."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.data import Design, Rows, as_frame
from spatbin_jax.data.design.building import coordinates
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.geo.areas import Areas, read_areas
from spatbin_jax.data.geo.overlap import counts_by_cell, overlap, zone_codes
from spatbin_jax.data.geo.pixels import grid_of_centres
from spatbin_jax.data.geo.raster_columns import at_sites
from spatbin_jax.data.messages import plural, which_rows
from spatbin_jax.data.reading.rasters import Raster, all_opened, names_a_raster, opened
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.sites import Sites
from spatbin_jax.results.maps.cells import Cells
from spatbin_jax.results.maps.prediction import new_sites
from spatbin_jax.results.record import FitRecord

_CELLS_AT_ONCE = 250_000


class Weighted(NamedTuple):
    rows: Rows
    sites: Sites
    labels: pd.Index  # of the areas
    polygons: Areas | None
    weights: sparse.csr_array  # (areas, sites)
    left_out: np.ndarray  # each area's weight at places that have no prediction


def _is_column(given: Any, names: Any) -> bool:
    """Text names a column unless it looks like a file, so that a misspelt column is reported as one."""
    return isinstance(given, str) and (given in names or not (os.path.splitext(given)[1] or os.path.exists(given)))


def _refuse_label(label: str | None) -> None:
    if label is not None:
        raise InputError(Message("`label` names a column of polygons, and `by` gives none. Leave it out."))


def of_table(fit: FitRecord, new: Any, by: Any, weights: Any, label: str | None, rasters: Any) -> Weighted:
    frame, design, polygons = as_frame(new), fit.design, None
    rows, sites = new_sites(fit, frame, rasters)
    table = Columns(frame, design.coords or ())
    places = rows.coords if rows.kept.all() else np.column_stack(coordinates(design, table))
    if _is_column(by, table.names):
        _refuse_label(label)
        codes, found = pd.factorize(table.series(by, Message("`by`")), sort=True)
        members, labels = np.flatnonzero(codes >= 0), pd.Index(found, name=by)
        shares = sparse.csr_array((np.ones(len(members)), (codes[members], members)), shape=(len(labels), len(frame)))
    else:
        polygons = read_areas(by, label)
        shares, labels = polygons.shares_of(places, design.system, design.lonlat), polygons.labels
    if (alone := shares.sum(axis=0) == 0).any():
        where = which_rows(frame.index, alone)
        warn(f"{plural(int(alone.sum()), 'new site')} in no area, and not counted: {where}.", DataWarning)
    shares = sparse.csr_array(shares * _row_weights(weights, table, places, design))
    return Weighted(rows, sites, labels, polygons, shares[:, np.flatnonzero(rows.kept)], shares @ ~rows.kept)


def _counts_at(counts: Raster, places: np.ndarray, design: Design) -> np.ndarray:
    """The sites of a regular grid stand for their whole cells. Others can stand only for the cell under them."""
    try:
        pixels, cells = grid_of_centres(places, design.lonlat, design.system)
    except (InputError, ValueError):
        warn(
            f"The new sites are not a regular grid, so each weighs only the count in the one cell of {counts.file} "
            "under it. For totals over whole areas, give rasters or a grid.",
            DataWarning,
        )
        return at_sites(counts, places[:, 0], places[:, 1], design.system)[0]
    return counts_by_cell(pixels, cells, counts)


def _row_weights(weights: Any, table: Columns, places: np.ndarray, design: Design) -> np.ndarray:
    if weights is None:
        return np.ones(len(places))
    if _is_column(weights, table.names):
        values = table.numbers(weights, Message("`weights`"), codes_only=True)
    elif names_a_raster(weights):
        with opened(weights, "weights") as raster:
            values = _counts_at(raster.or_in(design.system), places, design)
    else:
        raise InputError(Message("`weights` must name a column of the new sites, or a GeoTIFF."))
    if (negative := values < 0).any():
        where = which_rows(table.frame.index, negative)
        raise InputError(Message("`weights` is negative in {}. Correct those, or leave them empty.", where))
    if (gaps := np.isnan(values)).any():
        where = which_rows(table.frame.index, gaps)
        warn(Message("`weights` is missing in {}, which count as zero.", where), DataWarning)
    return np.nan_to_num(values)


def of_rasters(
    fit: FitRecord, rasters: Mapping[str, Any], by: Any, weights: Any, label: str | None, at: Mapping[str, Any] | None
) -> Weighted:
    # `by` and `weights` may name one of the rasters, as they may a column of a table.
    named = [one for one in (by, weights) if isinstance(one, str) and one in rasters]
    title, (by, weights) = by, (rasters[one] if isinstance(one, str) and one in named else one for one in (by, weights))
    if weights is not None and not names_a_raster(weights):
        raise InputError(Message("With rasters, `weights` must be a GeoTIFF too, not {!r}.", weights))
    if _is_column(by, ()):
        raise InputError(Message("With rasters, `by` must be polygons or a GeoTIFF of areas' numbers, not {!r}.", by))
    covariates = {name: one for name, one in rasters.items() if name not in named or name in fit.source.covariates}
    with contextlib.ExitStack() as stack:
        counts = None if weights is None else stack.enter_context(opened(weights, "weights")).or_in(fit.design.system)
        zones = stack.enter_context(opened(by, "by")).or_in(fit.design.system) if names_a_raster(by) else None
        layers = stack.enter_context(all_opened(covariates))
        # A model with no covariates needs no raster but one that sets the grid.
        cells = Cells(fit, layers or ({"": stand_in} if (stand_in := counts or zones) else {}), at)
        if zones is None:
            labels = (polygons := read_areas(by, label)).labels
        else:
            _refuse_label(label)
            labels, polygons = pd.Index(zone_codes(zones), name=title if title in named else "area"), None
        found = overlap(zones or polygons, labels.to_numpy(), cells.grid, cells.file, counts)  # type: ignore[arg-type]
        if not len(found.cells):
            raise InputError(f"No area has any weight within {cells.file}, which covers {cells.grid.extent}.")
        table = pd.concat(map(cells.table, np.array_split(found.cells, 1 + len(found.cells) // _CELLS_AT_ONCE)))
        if len(table):
            rows, sites = cells.sites(table)
        cells.report()
    usable = np.isin(found.cells, table.index)
    left_out = found.beyond + found.weights @ ~usable
    return Weighted(rows, sites, labels, polygons, found.weights[:, np.flatnonzero(usable)], left_out)
