"""The methods of `Fit` that are about new sites: predictions, draws, totals and maps."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.geo.areas import read_areas
from spatbin_jax.data.geo.locations import active_geometry
from spatbin_jax.data.reading.rasters import are_rasters
from spatbin_jax.errors import InputError, Message, each_once, warn
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.options import check_choice
from spatbin_jax.plots.areas import areas_figure, ranking_figure
from spatbin_jax.plots.prediction import coefficient_figure, map_figure
from spatbin_jax.plots.trends import trend_figure
from spatbin_jax.results.maps.areas import DRAWS, Aggregation, aggregate
from spatbin_jax.results.maps.cells import NewSites, in_system
from spatbin_jax.results.maps.geotiff import predict_raster
from spatbin_jax.results.maps.grid import grid
from spatbin_jax.results.maps.joint import sample
from spatbin_jax.results.maps.mapping import MapRequest, mapped
from spatbin_jax.results.maps.prediction import linear_predictor, predicted
from spatbin_jax.results.maps.trends import trend
from spatbin_jax.results.maps.varying import coefficient_surface
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.progress import showing


class MapMethods(FitRecord):
    @each_once()
    def predict(
        self,
        new: Any,
        level: float = 0.95,
        marginal: bool = False,
        *,
        exceed: float | None = None,
        median: bool = False,
        scale: str = "probability",
        rasters: Mapping[str, Any] | None = None,
        at: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """The `probability` of a yes at new sites, with the `lower` and `upper` ends of its interval.

        Rows with a missing value get missing predictions, and a warning.

        Args:
            new: a table with the coordinates and the covariates.
            level: the coverage of the interval.
            marginal: predict from the covariates alone, and not from the observed responses nearby.
            exceed: adds `exceedance`, the chance that the site's probability is above this.
            median: adds the `median` of the site's probability. `probability` is its mean.
            scale: "link" gives the linear predictor instead: its `estimate`, `std_error`, `lower` and `upper`.
            rasters: GeoTIFFs by name, to read at the new sites.
            at: one value for each covariate or time that the table lacks.
            groups: for rows with no fitted level of a group: "new" gives each a fresh level, "average" averages the
                probability over levels, and "zero" sets the effect to zero. A dict chooses by grouping. Left out, it
                is "new", except that rows which name one new level share it.
        """
        if are_rasters(new) and new:
            raise InputError("`predict` takes a table. For rasters, use `predict_raster`.")
        check_choice("scale", scale, ("probability", "link"))
        asked, wanted = NewSites(new, at, groups, rasters), Wanted(level, marginal, exceed, median)
        return linear_predictor(self, asked, wanted) if scale == "link" else predicted(self, asked, wanted).table

    @each_once()
    def predict_raster(
        self,
        rasters: Any,
        path: str | os.PathLike[str],
        exceed: float | None = None,
        *,
        level: float = 0.95,
        marginal: bool = False,
        median: bool = False,
        at: Mapping[str, Any] | None = None,
        crs: Any = None,
        progress: bool | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> None:
        """Write a GeoTIFF on the first raster's grid. Its bands are the columns of `predict`.

        Args:
            rasters: a GeoTIFF for each covariate, by name. Or a table of a regular grid's cells; or None for `grid()`.
            path: the .tif file to write.
            at: one value for each covariate or time that has no raster or column.
            crs: the reference system of the fit's coordinates, if the fit does not know it.
            progress: show progress on standard error; by default, if that is a terminal.
            groups: as for `predict`.
        """
        with showing(progress):
            wanted = Wanted(level, marginal, exceed, median)
            predict_raster(in_system(self, crs), NewSites(rasters, at, groups), path, wanted)

    @each_once()
    def sample(
        self,
        new: Any,
        n: int,
        seed: int = 0,
        *,
        rasters: Mapping[str, Any] | None = None,
        at: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> np.ndarray:
        """An (n, rows) array of joint draws of the probabilities at new sites, given the observed responses.

        Each draw is one plausible map, so any function of a map gets an interval from them. Rows with a missing
        value get NaN, and a warning. `rasters`, `at` and `groups` are as for `predict`.
        """
        if are_rasters(new) and new:
            raise InputError("`sample` takes a table. For rasters, use `aggregate`.")
        return sample(self, NewSites(new, at, groups, rasters), n, seed)

    @each_once()
    def aggregate(
        self,
        new: Any,
        by: Any,
        weights: Any = None,
        exceed: float | None = None,
        level: float = 0.95,
        *,
        label: str | None = None,
        at: Mapping[str, Any] | None = None,
        crs: Any = None,
        draws: int = DRAWS,
        seed: int = 0,
        geometry: bool = False,
        progress: bool | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """By area: the weighted mean `probability` and the weighted `total`, each with its interval.

        The columns are `probability`, `lower`, `upper`, `exceedance` if asked for, `total`, `total_lower`,
        `total_upper`, the `weight` that was counted, and the weight that was `left_out` for want of a prediction.

        Args:
            new: a table of new sites, or a GeoTIFF for each covariate by name.
            by: polygons, as a file or a GeoDataFrame; a column of the table; or a GeoTIFF of areas' numbers.
                A list divides by several columns, or by polygons and then columns.
            weights: a column or a GeoTIFF of counts, such as people. By default a row weighs one, and a cell its km².
            exceed: adds `exceedance`, the chance that the area's probability is above this.
            level: the coverage of the intervals.
            label: the polygons' column of names. Polygons that share a name are one area.
            at: one value for each covariate or time that has no raster or column.
            crs: the reference system of the fit's coordinates, if the fit does not know it.
            draws: the number of joint draws behind the intervals.
            seed: for those draws.
            geometry: return a GeoDataFrame with the polygons, to map or to write as a GeoPackage.
            progress: show progress on standard error; by default, if that is a terminal.
            groups: as for `predict`.
        """
        asked = Aggregation(new, by, weights, exceed, level, label, at, draws, seed, groups=groups)
        with showing(progress):
            table = aggregate(in_system(self, crs), asked, geometry)
        if geometry and active_geometry(table) is None:
            warn(Message("geometry=True was not used, since `by` gives no polygons."), UserWarning)
        return table

    @each_once()
    def trend(
        self,
        new: Any = None,
        by: Any = None,
        weights: Any = None,
        times: Any = None,
        baseline: Any = None,
        level: float = 0.95,
        *,
        label: str | None = None,
        at: Mapping[str, Any] | None = None,
        crs: Any = None,
        draws: int = DRAWS,
        seed: int = 0,
        progress: bool | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """At each time: the mean `probability` of the same new sites, their `total`, and the `change` from a baseline.

        `rate` is the average change in the probability a year, or a unit of time if the times are numbers. Each has an
        interval, such as `change_lower` to `change_upper`. `surveyed` is false for a forecast or a gap.

        Args:
            new: a table of new sites with no column of times, or a GeoTIFF for each covariate. By default the
                surveyed sites, or `grid()` if the formula needs no covariates of theirs.
            by: areas, as for `aggregate`. Left out, all the sites are one.
            weights: as for `aggregate`, and likewise the arguments after `level`.
            times: surveyed or not; by default those of the fit.
            baseline: the time from which `change` is measured; by default the first.
            level: the coverage of the intervals.
        """
        asked = Aggregation(new, by, weights, None, level, label, at, draws, seed, groups=groups)
        with showing(progress):
            return trend(in_system(self, crs), asked, times, baseline)

    def plot_trend(self, table: pd.DataFrame, kind: str = "probability") -> Any:
        """A figure of a table from `trend`: its "probability", "total" or "change", with the band."""
        check_choice("The kind of plot", kind, ("probability", "total", "change"))
        return trend_figure(table, self.outcome, kind)

    def varying_coefficient(self, term: str, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The whole coefficient of a term such as "field(depth)", at `new` sites or else on `grid()`.

        The columns are `estimate`, `std_error`, `lower` and `upper`. The sites need only coordinates.
        """
        return coefficient_surface(self, term, self.grid() if new is None else new, level).table

    def grid(self, cells: int | None = None, spacing: float | None = None, at: Any = None) -> pd.DataFrame:
        """New sites for a map: square cells near the data, 100 along the longer side, or `cells`, or `spacing` apart.

        Each covariate is at its median or its commonest level, unless the dict `at` gives it a value.
        A lattice model gets its own cells.
        """
        return grid(self, cells, spacing, at)

    @each_once()
    def plot_map(
        self,
        new: Any = None,
        level: float = 0.95,
        marginal: bool = False,
        *,
        term: str | None = None,
        time: Any = None,
        exceed: float | None = None,
        borders: Any = None,
        at: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> Any:
        """Maps of the predicted probability and of its uncertainty.

        Args:
            new: a table of new sites, or a GeoTIFF for each covariate by name. By default, `grid()`.
            term: such as "field(depth)", to map that varying coefficient instead.
            time: the time to map, surveyed or not. New sites at several times get a map for each.
            exceed: adds a map of the chance that the probability is above this.
            borders: polygons to draw on top, as a file or a GeoDataFrame.
            at: one value for each covariate that has no raster or column, or that the grid is to hold.
            groups: as for `predict`.
        """
        polygons = None if borders is None else read_areas(borders)
        if term is None:
            request = MapRequest(new, exceed, level, marginal, time, at, groups=groups)
            return map_figure(mapped(self, request), polygons)
        if marginal or time is not None or exceed is not None or at or groups:
            message = "`time` and `marginal` are for maps of the probability, as are `exceed`, `at` and `groups`."
            raise InputError(Message(message + " Leave out `term`, or them."))
        return coefficient_figure(coefficient_surface(self, term, self.grid() if new is None else new, level), polygons)

    def plot_areas(self, table: pd.DataFrame, kind: str = "ranking") -> Any:
        """A figure of a table from `aggregate`: the "ranking" with its intervals, or with geometry a "map"."""
        check_choice("The kind of plot", kind, ("ranking", "map"))
        return (ranking_figure if kind == "ranking" else areas_figure)(table, self.outcome)
