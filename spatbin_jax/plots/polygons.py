"""Polygons on axes. geopandas would draw them too, but only by way of pyplot."""

from typing import Any

import numpy as np

from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.seams import turned


def _paths(shapes: np.ndarray) -> list[Any]:
    from matplotlib.path import Path

    shapely = geo_library("shapely", "A polygon")
    # Normalising winds the holes against their polygon, which is how matplotlib knows to leave them empty.
    rings = (shapely.get_rings(shapely.get_parts(one)) for one in shapely.normalize(shapes))
    return [
        Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in some)) for some in rings
    ]


def _collection(axes: Any, shapes: np.ndarray, autolim: bool, **style: Any) -> Any:
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import PathPatch

    return axes.add_collection(PatchCollection(list(map(PathPatch, _paths(shapes))), **style), autolim=autolim)


def draw_borders(axes: Any, shapes: np.ndarray, lonlat: bool = False) -> None:
    if lonlat:
        # The map may show at 181 what the polygons have at -179, or the reverse.
        west, _, east, _ = geo_library("shapely", "A polygon").bounds(shapes).T
        left, right = axes.get_xlim()
        copies = [turned(shapes[(west + turn < right) & (east + turn > left)], turn) for turn in (-360, 360)]
        shapes = np.concatenate([shapes, *copies])
    _collection(axes, shapes, False, facecolor="none", edgecolor="#222222", linewidth=0.4)


def fill_polygons(
    axes: Any,
    shapes: np.ndarray,
    values: np.ndarray,
    vmin: float | None = None,
    vmax: float | None = None,
    **colours: Any,
) -> Any:
    gaps = np.isnan(values)
    drawn = _collection(
        axes,
        shapes[~gaps],
        True,
        array=values[~gaps],
        edgecolor="#333333",
        linewidth=min(0.3, 100 / len(shapes)),
        **colours,
    )
    if vmin is not None:
        drawn.set_clim(vmin, np.nanmax(values) if vmax is None else vmax)
    if gaps.any():
        _collection(axes, shapes[gaps], True, facecolor="white", edgecolor="#777777", linewidth=0.3, hatch="////")
    axes.autoscale_view()
    return drawn


def name_polygons(axes: Any, shapes: np.ndarray, names: list[str]) -> None:
    """The largest first, leaving out any name that would overprint another."""
    from matplotlib import patheffects

    shapely, taken = geo_library("shapely", "A polygon"), list[Any]()
    style = {"fontsize": "x-small", "path_effects": [patheffects.withStroke(linewidth=2, foreground="white")]}
    axes.figure.draw_without_rendering()
    for place in np.argsort(-shapely.area(shapes)):
        if not shapes[place].is_empty:
            (x, y), name = shapely.point_on_surface(shapes[place]).coords[0], names[place]
            text = axes.text(x, y, name, ha="center", va="center", in_layout=False, **style)
            box = text.get_window_extent().padded(1)
            if box.count_overlaps(taken):
                text.remove()
            else:
                taken.append(box)
