"""The look that all figures share."""

import sys
from typing import Any

from spatbin_jax.results.display import printable

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#B4B4B4"
PALETTE = (BLUE, RED, "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")


def panels(count: int, width: float = 5.4, height: float = 4.4, across: int | None = None) -> tuple[Any, list[Any]]:
    """Panels side by side, or in rows of `across`. The figure joins pyplot, for `plt.show()`, only if it is loaded."""
    columns = min(count, across or count)
    rows = -(-count // columns)
    options: dict[str, Any] = {"figsize": (width * columns, height * rows), "layout": "constrained"}
    if "matplotlib.pyplot" in sys.modules or "ipykernel" in sys.modules:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        from matplotlib.figure import Figure

        figure = Figure(**options)
    cells = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(cells[place]) for place in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """Users' text, escaped so that matplotlib does not read a $ as the start of mathematics."""
    return printable(text).replace("$", r"\$")


def distance_label(lonlat: bool) -> str:
    return "distance (km)" if lonlat else "distance"
