"""The look that all figures share."""

import sys
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from spatbin_jax.data.reading.seasons import season_labels
from spatbin_jax.results.display import printable

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#B4B4B4"
PALETTE = (BLUE, RED, "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")

_LONGEST_LABEL = 24

# In inches. A page shows every figure at its own size, so no figure is wider, and all type is of one size.
WIDEST = 10.2


def panels(count: int, width: float = 5.4, height: float = 4.4, across: int | None = None) -> tuple[Any, list[Any]]:
    """Panels side by side, or in rows of `across`. The figure joins pyplot, for `plt.show()`, only if it is loaded."""
    columns = min(count, across or count)
    rows = -(-count // columns)
    width = min(width, WIDEST / columns)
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


def map_panels(count: int, shape: float, bars: bool = True) -> tuple[Any, list[Any]]:
    """For maps whose height is `shape` times their width, each with a colour bar or else all with one.

    They go three across only if that leaves them large enough to read.
    """
    across = min(count, 3 if count != 4 and (shape > 1.3 or not bars) else 2)
    beside = 1.5 if bars else 0.8
    side = min(WIDEST / across - beside, 4.6 / max(shape, 1e-9), 5.0)
    return panels(count, max(side + beside, 3.2), float(np.clip(side * shape, 1.2, 4.6)) + 0.95, across)


def literal(text: str) -> str:
    """Users' text, escaped so that matplotlib does not read a $ as the start of mathematics."""
    return printable(text).replace("$", r"\$")


def distance_label(unit: str) -> str:
    return f"distance ({unit or 'units of the coordinates'})"


def title(axes: Any, text: str) -> None:
    """Wrapped to the panel's width, so that long names do not run into the next panel."""
    inches = axes.figure.get_figwidth() / axes.get_subplotspec().get_gridspec().ncols
    axes.set_title(textwrap.fill(literal(text), int(10 * inches) - 4), loc="left", fontsize="medium")


def colour_bar(drawn: Any, axes: Any, shares: bool = False, **options: Any) -> None:
    """Beside a map, and as tall as it."""
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes([1.03, 0, 0.045, 1]), **options)
    if shares:
        as_percent(bar.ax.yaxis)


def time_axis(axes: Any, name: str, times: Any, seasons: Sequence[str] = ()) -> None:
    """Whole years stay whole, and dates stay apart. Given `seasons`, the times are their first years."""
    from matplotlib import dates, ticker

    axes.set_xlabel(literal(name))
    if np.asarray(times).dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(
            ticker.MaxNLocator(5, integer=bool(np.all(np.mod(times, 1) == 0)), steps=[1, 2, 5, 10])
        )
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:.10g}")
    if seasons:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.xaxis.set_major_formatter(lambda value, _: season_labels([round(value)], seasons)[0])


def area_name(label: Any) -> str:
    """An area that is divided further has several labels, such as a zone and a year."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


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
