"""Maps of a prediction or of a varying coefficient, and of their uncertainty."""

from typing import Any

import numpy as np

from spatbin_jax.data.geo.areas import Areas
from spatbin_jax.geometry.distances import evenly, locations
from spatbin_jax.geometry.surfaces import positions
from spatbin_jax.inference.structure import TIME
from spatbin_jax.plots.graph_maps import AreaSheet, is_drawn_by_area
from spatbin_jax.plots.maps import draw_values
from spatbin_jax.plots.polygons import draw_borders
from spatbin_jax.plots.style import (
    as_percent,
    caption,
    colour_bar,
    exceedance_colours,
    literal,
    map_panels,
    percent,
    title,
)
from spatbin_jax.results.maps.prediction import Surface
from spatbin_jax.results.maps.varying import CoefficientSurface
from spatbin_jax.results.record import FitRecord, require_places
from spatbin_jax.results.tables.times import time_label

_MOST_MARKED, _MOST_TIMES = 1500, 12


class _Sheet:
    """Where new sites and the data fall on a map."""

    def __init__(self, fit: FitRecord, coords: np.ndarray, borders: Areas | None) -> None:
        require_places(fit, "map")
        self.borders = None if borders is None else borders.in_system(fit.design.system)
        self.fit, sites, new = fit, fit.arrangement.sites, positions(coords, fit.design.lonlat)
        first, self.which = locations(sites.coords)
        # New and known sites are converted together, so that both fall on the same side of the date line.
        both = sites.geometry.map_coordinates(np.vstack([new, sites.coords[first]]))
        self.new, self.known = np.split(both, [len(new)])
        self.wide, self.tall = np.ptp(self.new, axis=0)
        squeeze = max(np.cos(np.radians(self.new[:, 1].mean())), 0.1) if fit.design.lonlat else 1
        self.shape = self.tall / max(self.wide * squeeze, 1e-9)

    def draw(self, axes: Any, values: Any, heading: str, rows: Any = slice(None), **colours: Any) -> Any:
        drawn = draw_values(axes, self.fit.design, self.new[rows], np.asarray(values)[rows], **colours)
        if self.borders is not None:
            draw_borders(axes, self.borders, self.fit.design.lonlat)
        # The frame hugs the map, unless that would leave only a strip.
        axes.set_adjustable("box" if self.wide / 4 < self.tall < 4 * self.wide else "datalim")
        title(axes, heading)
        return drawn

    def draw_width(
        self, axes: Any, table: Any, level: float, time: float | None = None, shares: bool = False
    ) -> list[str]:
        """The width of the intervals, under the data's sites if they are few. Returns what the caption should add."""
        heading = f"Width of its {100 * level:g}% interval"
        drawn = self.draw(axes, table.upper - table.lower, heading, cmap="YlOrBr", vmin=0)
        colour_bar(drawn, axes, shares)
        known, middle = self.known, (self.new.min(axis=0) + self.new.max(axis=0)) / 2
        sites = self.fit.arrangement.sites
        rows = np.ones(len(sites), bool) if time is None else sites.inputs[TIME] == time
        visited = np.bincount(self.which, rows) > 0
        if not visited.any():
            return ["There are no data at this time."]
        if (count := visited.sum()) > _MOST_MARKED or self.fit.model.on_lattice:
            return []
        shown = visited & np.all(np.abs(known - middle) <= 0.6 * max(self.wide, self.tall), axis=1)
        faces = np.where(np.bincount(self.which, rows * sites.y) > 0, "white", "black")[shown]
        axes.scatter(*known[shown].T, s=np.clip(3000 / count, 3, 12), c=faces, edgecolors="grey", linewidths=0.4)
        data = "the data" if time is None else "this time's data"
        return [f"Dots are {data}: white with a yes, black with none."] if shown.any() else []


class _AreaMaps(AreaSheet):
    """As a `_Sheet`, for a model of areas."""

    def draw_width(
        self, axes: Any, table: Any, level: float, time: float | None = None, shares: bool = True
    ) -> list[str]:
        drawn = self.draw(
            axes, table.upper - table.lower, f"Width of its {100 * level:g}% interval", cmap="YlOrBr", vmin=0
        )
        colour_bar(drawn, axes, shares=True)
        return []


def map_figure(surface: Surface, borders: Areas | None = None) -> Any:
    fit, table, exceed = surface.fit, surface.table[surface.rows.kept], surface.exceed
    sheet = _AreaMaps(fit, surface.rows.inputs) if is_drawn_by_area(fit) else _Sheet(fit, surface.rows.coords, borders)
    sentences = [f"At {surface.held}."] if surface.held else []
    times = surface.rows.inputs.get(TIME)
    if times is not None and np.ptp(times) > 0:
        return _by_time(surface, sheet, sentences)
    figure, all_axes = map_panels(2 if exceed is None else 3, sheet.shape)
    drawn = sheet.draw(all_axes[0], table.probability, f"Probability of {fit.outcome}", cmap="viridis", vmin=0)
    colour_bar(drawn, all_axes[0], shares=True)
    sentences += sheet.draw_width(all_axes[1], table, surface.level, None if times is None else times[0], shares=True)
    if exceed is not None:
        heading = f"Chance that it is above {percent(exceed)}"
        drawn = sheet.draw(all_axes[2], table.exceedance, heading, **exceedance_colours())
        colour_bar(drawn, all_axes[2], shares=True)
    caption(figure, sentences)
    return figure


def _by_time(surface: Surface, sheet: _Sheet | _AreaMaps, sentences: list[str]) -> Any:
    """A map for each time, on one scale: on a single map each time would hide the one before."""
    design, rows = surface.fit.design, surface.rows
    values, (times, first) = surface.table.probability[rows.kept], np.unique(rows.inputs[TIME], return_index=True)
    colours, label = {"cmap": "viridis", "vmin": 0, "vmax": values.max()}, f"probability of {surface.fit.outcome}"
    if surface.exceed is not None:
        values, colours = surface.table.exceedance[rows.kept], exceedance_colours()
        label = f"chance that the {label} is above {percent(surface.exceed)}"
    shown = evenly(len(times), _MOST_TIMES)
    figure, all_axes = map_panels(len(shown), sheet.shape, bars=False)
    for axes, one in zip(all_axes, shown, strict=True):
        heading = f"{design.time} = {time_label(rows.covariates[str(design.time)][first[one]])}"
        here = rows.inputs[TIME] == times[one]
        drawn = sheet.draw(axes, values, heading, here, **colours)
        axes.label_outer()
    as_percent(
        figure.colorbar(drawn, ax=all_axes, location="bottom", shrink=0.5, aspect=35, label=literal(label)).ax.xaxis
    )
    caption(figure, sentences + [f"These are {len(shown)} of the {len(times):,} times."] * (len(shown) < len(times)))
    return figure


def coefficient_figure(surface: CoefficientSurface, borders: Areas | None = None) -> Any:
    sheet, table = _Sheet(surface.fit, surface.coords, borders), surface.table
    figure, (left, right) = map_panels(2, sheet.shape)
    # Zero is the middle of the scale, so that the colour tells the effect's sign.
    most, heading = table.estimate.abs().max(), f"Coefficient of {surface.covariate}"
    drawn = sheet.draw(left, table.estimate, heading, cmap="coolwarm", vmin=-most, vmax=most)
    colour_bar(drawn, left)
    sentences = [
        f"On the {surface.fit.model.scale} scale. The interval is above zero at {np.mean(table.lower > 0):.0%} of "
        f"these sites, and below it at {np.mean(table.upper < 0):.0%}."
    ]
    caption(figure, sentences + sheet.draw_width(right, table, surface.level))
    return figure
