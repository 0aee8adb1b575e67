"""Areas on a map, and ranked with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.geo.areas import read_areas
from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.locations import active_geometry
from spatbin_jax.data.geo.reference_systems import as_system
from spatbin_jax.errors import InputError, Message
from spatbin_jax.plots.polygons import fill_polygons, name_polygons
from spatbin_jax.plots.style import (
    BLUE,
    RED,
    area_name,
    as_percent,
    caption,
    colour_bar,
    exceedance_colours,
    literal,
    map_panels,
    panels,
    percent,
    short_label,
    title,
)
from spatbin_jax.plots.trends import trend_figure

_MOST_A_PANEL, _MOST_NAMED = 40, 120
_MOST_ON_A_MAP = 60

# An area is coloured as above or below the threshold if it has at least this chance of being so.
_SURE = 0.9


def _checked(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not {"probability", "lower", "upper"} <= set(table.columns):
        raise InputError("Give the table that `aggregate` returned, or some of its rows.")
    if table.probability.isna().all():
        raise InputError("No area has a result, so there is nothing to draw.")
    return table


def _threshold(table: pd.DataFrame) -> float | None:
    return table.attrs.get("exceed") if "exceedance" in table else None


def is_by_time(table: pd.DataFrame) -> bool:
    name = table.attrs.get("time")
    return name is not None and name in table.index.names and table.index.get_level_values(name).nunique() > 1


def ranking_figure(table: Any, response: str) -> Any:
    """Times are not ranked. They go in order, on a line."""
    if is_by_time(_checked(table)):
        return trend_figure(table, response, "probability")
    ranked = _checked(table).dropna(subset="probability").sort_values("probability", ascending=False, kind="stable")
    exceed, named = _threshold(table), len(ranked) <= _MOST_NAMED
    parts = np.array_split(np.arange(len(ranked)), -(-len(ranked) // _MOST_A_PANEL) if named else 1)
    height = 1.7 + 0.17 * len(parts[0]) if named else 6
    figure, all_axes = panels(len(parts), 6.4 if len(parts) == 1 else 10.4 / len(parts), max(height, 2.6))
    colours = np.full(len(ranked), BLUE)
    if exceed is not None:
        colours = np.select([ranked.exceedance >= _SURE, ranked.exceedance <= 1 - _SURE], [RED, BLUE], "#777777")
    for axes, rows in zip(all_axes, parts, strict=True):
        some = ranked.iloc[rows]
        axes.hlines(rows + 1, some.lower, some.upper, colors=colours[rows], linewidth=1.3 if named else 0.4)
        axes.scatter(some.probability, rows + 1, c=colours[rows], s=16 if named else 3, zorder=3)
        axes.set(
            xlim=(0, 1.04 * max(ranked.upper.max(), exceed or 0)), ylim=(rows[0] + len(parts[0]) + 0.7, rows[0] + 0.3)
        )
        axes.grid(axis="x", color="#e6e6e6")
        axes.set_axisbelow(True)
        as_percent(axes.xaxis)
        if named:
            axes.set_yticks(rows + 1, [short_label(area_name(one)) for one in some.index], fontsize="small")
        else:
            axes.set_ylabel("rank")
        if exceed is not None:
            axes.axvline(exceed, color="black", linewidth=0.8, linestyle="--")
    figure.suptitle(literal(f"Probability of {response} by area, highest first"), x=0.01, ha="left")
    sentences = [f"Lines are {percent(table.attrs['level'])} intervals."] if "level" in table.attrs else []
    if exceed is not None:
        sentences.append(
            f"Orange areas have at least a {percent(_SURE)} chance of being above {percent(exceed)}, and blue ones of "
            "being below it. Grey ones could be either."
        )
    gaps = len(table) - len(ranked)
    caption(figure, sentences + [f"Areas with no result are not shown ({gaps:,})."] * bool(gaps))
    return figure


def areas_figure(table: Any, response: str) -> Any:
    if active_geometry(_checked(table)) is None:
        raise InputError(Message("A map of areas needs their polygons. Give them to `aggregate`, with geometry=True."))
    if table.index.nlevels > 1 and table.index.get_level_values(0).has_duplicates:
        raise InputError(f"Each area has a row for every {table.index.names[-1]!r}. To map them, give the rows of one.")
    areas, exceed = read_areas(table.geometry.reset_index(drop=True)), _threshold(table)
    # Joins the parts of a country that is cut at 180 degrees.
    shapes = areas.in_system(areas.system)
    west, south, east, north = geo_library("shapely", "A polygon").total_bounds(shapes)
    degrees = areas.system is not None and as_system(areas.system).is_geographic
    stretch = 1 / max(np.cos(np.radians((south + north) / 2)), 0.1) if degrees else 1
    shape = stretch * (north - south) / (east - west)
    maps: list[Any] = [(table.probability, f"Probability of {response}", {"cmap": "viridis", "vmin": 0})]
    if exceed is None:
        maps.append((table.upper - table.lower, "Width of its interval", {"cmap": "YlOrBr", "vmin": 0}))
    else:
        maps.append((table.exceedance, f"Chance that it is above {percent(exceed)}", exceedance_colours()))
    figure, all_axes = map_panels(2, shape)
    for axes, (values, heading, colours) in zip(all_axes, maps, strict=True):
        drawn = fill_polygons(axes, shapes, values.to_numpy(), **colours)
        colour_bar(drawn, axes, shares=True)
        axes.set_aspect(stretch)
        axes.set_axis_off()
        title(axes, heading)
    if len(table) <= _MOST_ON_A_MAP:
        name_polygons(all_axes[0], shapes, [short_label(area_name(one)) for one in table.index])
    caption(figure, ["Hatched areas have no result."] * bool(table.probability.isna().any()))
    return figure
