"""Maps of a prediction and of its uncertainty."""

import textwrap
from typing import Any

import numpy as np

from spatbin_jax.geometry.distances import locations
from spatbin_jax.geometry.surfaces import positions
from spatbin_jax.plots.maps import draw_values
from spatbin_jax.plots.style import literal, panels
from spatbin_jax.results.prediction import Surface

_MOST_MARKED = 1500


def map_figure(surface: Surface) -> Any:
    fit, table = surface.fit, surface.table[surface.rows.kept]
    sites, new = fit.arrangement.sites, positions(surface.rows.coords, fit.design.lonlat)
    first, which = locations(sites.coords)
    # New and known sites are converted together, so that both fall on the same side of the date line.
    new, known = np.split(sites.geometry.map_coordinates(np.vstack([new, sites.coords[first]])), [len(new)])
    wide, tall = np.ptp(new, axis=0)
    figure, (left, right) = panels(2, height=float(np.clip(1.3 + 3.8 * tall / max(wide, 1e-9), 2.8, 6)))
    for axes, values, colours, title in (
        (left, table.probability, "viridis", literal(f"Probability of {fit.design.response}")),
        (right, table.upper - table.lower, "YlOrBr", f"Width of its {100 * surface.level:g}% interval"),
    ):
        drawn = draw_values(axes, fit.design, new, values.to_numpy(), cmap=colours, vmin=0)
        figure.colorbar(drawn, ax=axes, shrink=0.8)
        # The frame hugs the map, unless that would leave only a strip.
        axes.set_adjustable("box" if wide / 4 < tall < 4 * wide else "datalim")
        axes.set_title(title, loc="left")
    caption = [f"At {surface.held}."] if surface.held else []
    if len(known) <= _MOST_MARKED and not fit.model.on_lattice:
        shown = np.all(np.abs(known - (new.min(axis=0) + new.max(axis=0)) / 2) <= 0.6 * max(wide, tall), axis=1)
        faces = np.where(np.bincount(which, sites.y) > 0, "white", "black")[shown]
        right.scatter(*known[shown].T, s=np.clip(3000 / len(known), 3, 12), c=faces, edgecolors="grey", linewidths=0.4)
        caption += ["Dots are the data: white with a yes, black with none."] if shown.any() else []
    if caption:
        figure.supxlabel(textwrap.fill(literal(" ".join(caption)), 140), fontsize="small", x=0.01, ha="left")
    return figure
