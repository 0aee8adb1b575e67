"""Dependence against distance."""

from typing import Any

import numpy as np

from spatbin_jax.explore.lorelogram import LorelogramRecord
from spatbin_jax.plots.style import BLUE, GREY, RED, distance_label, panels, title
from spatbin_jax.results.checks.dependence import Dependence
from spatbin_jax.results.tables.extremal import ExtremalRecord
from spatbin_jax.wording import measure


def _finish(axes: Any, unit: str, heading: str) -> None:
    axes.axhline(0, color="black", linewidth=0.6)
    if unit == "m" and axes.get_xlim()[1] >= 2000:
        axes.xaxis.set_major_formatter(lambda value, _: f"{value / 1000:g}")
        unit = "km"
    axes.set(xlabel=distance_label(unit), ylabel="log cross-ratio", xlim=(0, None))
    axes.locator_params(axis="x", nbins=6)
    title(axes, heading)
    axes.legend(frameon=False)


def lorelogram_figure(result: LorelogramRecord) -> Any:
    figure, (axes,) = panels(1, width=6.4)
    table = result.table
    axes.plot(table.distance, table.log_cross_ratio, "o", color="black", label="observed", zorder=3)
    envelope = f"{result.level:.0%} envelope under independence"
    axes.fill_between(table.distance, table.lower, table.upper, color=GREY, alpha=0.5, linewidth=0, label=envelope)
    distance = np.linspace((table.start.iloc[0] + table.end.iloc[0]) / 2, table.end.iloc[-1], 200)
    axes.plot(distance, result.alpha / distance, color=BLUE, label=f"{measure(result.alpha)} / distance")
    axes.axvline(result.cutoff, color=RED, linestyle="--", label=f"suggested cut-off, {measure(result.cutoff)}")
    _finish(axes, "km" * result.lonlat, "Lorelogram")
    return figure


def draw_fitted_dependence(axes: Any, found: Dependence, unit: str) -> None:
    distance = found.observed.distance
    lower, middle, upper = np.quantile(found.simulated, [0.025, 0.5, 0.975], axis=0)
    axes.plot(distance, found.observed.log_cross_ratio, "o", color="black", label="observed", zorder=3)
    axes.plot(distance, middle, color=BLUE, label="simulated from the fit: median")
    axes.fill_between(distance, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label="and central 95%")
    _finish(axes, unit, f"Dependence{found.scope}")


def extremal_figure(result: ExtremalRecord) -> Any:
    figure, all_axes = panels(3, width=4.2)
    measures = {"extremal_coefficient": ("Extremal coefficient", 2), "chi": ("χ", 0), "kappa": ("Cohen's κ", 0)}
    for axes, (column, (heading, independent)) in zip(all_axes, measures.items(), strict=True):
        axes.plot(result.table.distance, result.table[f"empirical_{column}"], "o", color="black", label="observed")
        axes.plot(result.table.distance, result.table[column], color=BLUE, label="fitted")
        axes.axhline(independent, color="black", linewidth=0.6)
        axes.set(xlabel=distance_label("km" * result.lonlat), xlim=(0, None))
        title(axes, heading)
    all_axes[0].legend(frameon=False, loc="lower right")
    return figure
