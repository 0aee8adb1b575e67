"""The effects of groups' levels, ranked."""

from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.errors import InputError
from spatbin_jax.plots.style import BLUE, panels, short_label, title
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.groups import random_effects

_MOST_NAMED = 40


def groups_figure(fit: FitRecord) -> Any:
    if not fit.design.structure.every_grouping:
        raise InputError("This fit has no groups to plot. Add them to the formula, as in (1 | village).")
    tables = {}
    for name, table in random_effects(fit).items():
        if table.index.nlevels == 1:
            tables[name] = table
        else:
            tables |= {f"{term} | {name}": table.xs(term, level="term") for term in table.index.unique("term")}
    rows = max(len(table) if len(table) <= _MOST_NAMED else 16 for table in tables.values())
    width, height = 5.4 if len(tables) < 3 else 4.0, max(1.5 + 0.16 * rows, 3)
    figure, all_axes = panels(len(tables), width, height, across=3)
    for axes, (heading, table) in zip(all_axes, tables.items(), strict=True):
        # Times keep their order, from the top down.
        ranked = (
            table[::-1]
            if heading == fit.design.time and len(table) <= _MOST_NAMED
            else table.sort_values("estimate", kind="stable")
        )
        (_draw_named if len(table) <= _MOST_NAMED else _draw_crowd)(axes, ranked)
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set_xlabel(f"effect on the {fit.model.scale} scale")
        axes.locator_params(axis="x", nbins=6)
        title(axes, f"{heading}, {len(table):,} levels")
    figure.supxlabel("Lines are 95% intervals.", fontsize="small", x=0.01, ha="left")
    return figure


def _draw_named(axes: Any, ranked: pd.DataFrame) -> None:
    places = np.arange(len(ranked))
    axes.hlines(places, ranked.lower, ranked.upper, color=BLUE, linewidth=1.2)
    axes.plot(ranked.estimate, places, "o", color=BLUE, markersize=4)
    axes.set_yticks(places, [short_label(level) for level in ranked.index], fontsize="small")
    axes.set_ylim(-0.7, len(ranked) - 0.3)


def _draw_crowd(axes: Any, ranked: pd.DataFrame) -> None:
    """Too many to name, but for the two ends. The lines thin as they crowd, so that their ink stays the same."""
    count = len(ranked)
    ranks, dense = np.arange(1, count + 1), count > 1000
    style = {"linewidth": np.clip(120 / count, 0.3, 1.2), "alpha": np.clip(300 / count, 0.05, 0.5)}
    axes.hlines(ranks, ranked.lower, ranked.upper, color=BLUE, rasterized=dense, **style)
    axes.plot(ranked.estimate, ranks, ".", color="black", markersize=np.clip(300 / count, 1.5, 4), rasterized=dense)
    # A bare label such as 48 would read as a rank.
    ends = [f"lowest:\n{short_label(ranked.index[0])}", f"highest:\n{short_label(ranked.index[-1])}"]
    axes.set_yticks([1, count], ends, fontsize="small")
