"""The look that all figures share."""

import sys
import textwrap
from typing import Any

from spatbin_jax.results.display import printable

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#B4B4B4"
PALETTE = (BLUE, RED, "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")

_LONGEST_LABEL = 24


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


def short_label(label: str) -> str:
    """Cut in the middle, since the names of nested levels differ at the end."""
    half = _LONGEST_LABEL // 2
    return literal(label if len(label) <= _LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}")


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def as_percent(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: percent(value))


def exceedance_colours() -> dict[str, Any]:
    """In steps, so that the places that are nearly sure to be above or below stand out."""
    from matplotlib import colors

    shades = ["#2166ac", "#92c5de", "#eeeeee", "#f4a582", "#b2182b"]
    return {
        "cmap": colors.ListedColormap(shades),
        "norm": colors.BoundaryNorm([0, 0.1, 0.3, 0.7, 0.9, 1], 5, clip=True),
    }


def caption(figure: Any, sentences: list[str]) -> None:
    if sentences:
        text = textwrap.fill(literal(" ".join(sentences)), int(13 * figure.get_figwidth()))
        figure.supxlabel(text, fontsize="small", x=0.01, ha="left")
