"""The figures of a model of areas: values on its polygons, and its estimates beside the direct ones."""

from typing import Any

import numpy as np

from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.reference_systems import is_in_degrees
from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.structure import Grouping
from spatbin_jax.plots.polygons import fill_polygons
from spatbin_jax.plots.style import BLUE, GREY, as_percent, caption, panels, title
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.direct import beside_direct


def is_drawn_by_area(fit: FitRecord) -> bool:
    return not fit.design.located and fit.design.areas is not None


def can_be_mapped(fit: FitRecord) -> bool:
    return fit.design.located or (fit.design.areas is not None and fit.design.areas.outlines is not None)


class AreaSheet:
    """The graph's polygons, to be filled with the values of some rows."""

    def __init__(self, fit: FitRecord, inputs: Any) -> None:
        polygons, grouping = fit.design.polygons, fit.design.structure.areas
        if polygons is None or grouping is None:
            raise InputError(
                Message("The fit's `graph` has no polygons, so it cannot be mapped. Fit it with polygons.")
            )
        self.grouping: Grouping = grouping
        self.codes, self.shapes = inputs[grouping.codes], polygons.in_system(polygons.system)
        west, south, east, north = geo_library("shapely", "A polygon").total_bounds(self.shapes)
        self.stretch = 1 / max(np.cos(np.radians((south + north) / 2)), 0.1) if is_in_degrees(polygons.system) else 1
        self.shape = self.stretch * (north - south) / (east - west)

    def draw(self, axes: Any, values: Any, heading: str, rows: Any = slice(None), **colours: Any) -> Any:
        codes, by_area = self.codes[rows], np.full(len(self.shapes), np.nan)
        if len(np.unique(codes)) < len(codes) or codes.min() < 0 or codes.max() >= len(by_area):
            message = "A map needs one row for each {!r}. To average several, use `aggregate` with geometry=True."
            raise InputError(Message(message, self.grouping.name))
        by_area[codes] = np.asarray(values)[rows]
        drawn = fill_polygons(axes, self.shapes, by_area, **colours)
        axes.set_aspect(self.stretch)
        axes.set_axis_off()
        title(axes, heading)
        return drawn


def draw_by_area(
    axes: Any, fit: FitRecord, values: np.ndarray, divisors: np.ndarray, heading: str, power: float = 1, **colours: Any
) -> Any:
    """Each area's sum of the fitted rows' values, over a power of the sum of their divisors."""
    sheet = AreaSheet(fit, fit.arrangement.sites.inputs)
    sheet.codes, which = np.unique(sheet.codes, return_inverse=True)
    return sheet.draw(axes, np.bincount(which, values) / np.bincount(which, divisors) ** power, heading, **colours)


def direct_figure(fit: FitRecord, estimates: Any = None) -> Any:
    level = getattr(estimates, "attrs", {}).get("level", 0.95)
    table = beside_direct(fit, estimates, level)
    figure, (left, right) = panels(2)
    left.hlines(table.model, table.direct_lower, table.direct_upper, color=GREY, linewidth=0.8)
    left.vlines(table.direct, table.lower, table.upper, color=BLUE, alpha=0.5, linewidth=0.8)
    left.plot(table.direct, table.model, "o", color=BLUE, markersize=4)
    title(left, f"Estimates, with {100 * level:g}% intervals")
    right.plot(table.direct_upper - table.direct_lower, table.upper - table.lower, "o", color=BLUE, markersize=4)
    title(right, "The intervals' widths")
    for axes in (left, right):
        limits = 0, max(axes.get_xlim()[1], axes.get_ylim()[1])
        axes.axline((0, 0), slope=1, color="black", linewidth=0.6)
        axes.set(xlabel="direct", ylabel="model", xlim=limits, ylim=limits, aspect=1)
        axes.locator_params(nbins=6)
        as_percent(axes.xaxis)
        as_percent(axes.yaxis)
    each = f"Each point is one {table.index.name}." if table.index.name else "The point is the whole survey."
    without_design = [
        "These direct intervals allow for the weights, but not for strata or clusters.",
        'For those, draw plot("direct", estimates=sb.direct_estimates(...)).',
    ]
    caption(figure, [each, *(without_design if estimates is None else [])])
    return figure
