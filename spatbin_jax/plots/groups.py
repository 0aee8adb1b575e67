"""The effects of groups' levels, ranked."""

from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.errors import InputError
from spatbin_jax.plots.style import BLUE, panels, short_label, time_axis, title
from spatbin_jax.plots.trends import times_of_sites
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
        title(axes, f"{heading}, {len(table):,} levels")
        if heading == fit.design.time:
            _draw_over_time(axes, fit, table)
            continue
        (_draw_named if len(table) <= _MOST_NAMED else _draw_crowd)(axes, table.sort_values("estimate", kind="stable"))
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set_xlabel(f"effect on the {fit.model.scale} scale")
        axes.locator_params(axis="x", nbins=6)
    figure.supxlabel("Lines are 95% intervals.", fontsize="small", x=0.01, ha="left")
    return figure


def _draw_over_time(axes: Any, fit: FitRecord, table: pd.DataFrame) -> None:
    grouping = next(one for one in fit.design.structure.every_grouping if one.name == fit.design.time)
    codes, first = np.unique(fit.arrangement.sites.inputs[grouping.codes], return_index=True)
    table = table.iloc[codes].set_axis(times_of_sites(fit)[first]).sort_index()
    axes.axhline(0, color="black", linewidth=0.6)
    axes.vlines(table.index, table.lower, table.upper, color=BLUE, linewidth=1.2)
    axes.plot(table.index, table.estimate, "o-", color=BLUE, markersize=4, linewidth=0.8)
    axes.set_ylabel(f"effect on the {fit.model.scale} scale")
    time_axis(axes, grouping.name, table.index, fit.design.seasons)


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
