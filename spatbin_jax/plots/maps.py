"""Values at sites, on a map."""

from typing import Any

import numpy as np

from spatbin_jax.data import Design
from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import locations
from spatbin_jax.geometry.lattice import find_lattice
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.sites import Sites
from spatbin_jax.plots.style import GREY, RED, colour_bar, literal, title


def frame_map(axes: Any, design: Design, coords: np.ndarray) -> dict[str, Any]:
    """Label the axes and give them true proportions. Returns how to draw this many points."""
    names = design.coords or (("longitude", "latitude") if design.lonlat else ("x", "y"))
    unit, divisor = "°" if design.lonlat else design.unit, 1
    # Coordinates of six or seven digits would overprint.
    if not design.lonlat and np.abs(coords).max() >= 1e4 and np.ptp(coords, axis=0).max() >= 2000:
        unit, divisor = {"m": "km", "": "thousands"}.get(unit, f"1,000 {unit}"), 1000
    axes.set(
        **{f"{axis}label": literal(name) + f" ({unit})" * bool(unit) for axis, name in zip("xy", names, strict=True)}
    )
    squeeze = max(np.cos(np.radians(coords[:, 1].mean())), 0.1) if design.lonlat else 1
    axes.set_aspect(1 / squeeze, adjustable="datalim")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{round(value / divisor, 9) + 0:,.10g}".replace("-", "−"))
    narrow = axes.figure.get_figwidth() / axes.get_subplotspec().get_gridspec().ncols < 4
    axes.locator_params(nbins=(5 if np.abs(coords).max() < 1e5 * divisor else 4) - 2 * narrow)
    return {
        "s": float(np.clip(25_000 / len(coords), 0.3, 24)),
        "linewidths": 0,
        "rasterized": len(coords) > 5000,
    }


def draw_values(axes: Any, design: Design, coords: np.ndarray, values: np.ndarray, **colours: Any) -> Any:
    """As touching cells if the map coordinates are a lattice, and otherwise as points."""
    marker = frame_map(axes, design, coords)
    try:
        lattice = find_lattice(coords, Geometry.PLANE)
    except InputError:
        return axes.scatter(*coords.T, c=values, **marker, **colours)
    shape = lattice.cells.positions.max(axis=0) + 1
    if shape.min() == 1 or shape.prod() > 100 * len(coords):
        return axes.scatter(*coords.T, c=values, **marker, **colours)
    image = np.full(shape, np.nan)
    image[tuple(lattice.cells.positions.T)] = values
    x, y = (lattice.corner[axis] + lattice.step[axis] * (np.arange(shape[axis] + 1) - 0.5) for axis in (0, 1))
    return axes.pcolormesh(x, y, image.T, rasterized=True, **colours)


def draw_responses(axes: Any, design: Design, sites: Sites) -> None:
    first, which = locations(sites.coords)
    coords = sites.geometry.map_coordinates(sites.coords[first])
    share = np.bincount(which, sites.y) / np.bincount(which, sites.trials)
    marker = frame_map(axes, design, coords)
    if sites.trials.sum() > 1.5 * len(first):
        points = axes.scatter(*coords.T, c=share, cmap="viridis", vmin=0, **marker)
        colour_bar(points, axes, label="share of yes")
    else:
        axes.scatter(*coords[share < 1].T, color=GREY, label="no", **marker)
        axes.scatter(*coords[share > 0].T, color=RED, label="yes", **marker)
        grow = np.sqrt(24 / marker["s"])
        axes.legend(frameon=False, markerscale=grow, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98))
    title(axes, design.response or "")
