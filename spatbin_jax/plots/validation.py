"""The folds of a cross-validation, and the calibration of its predictions."""

from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.plots.graph_maps import AreaSheet, can_be_mapped
from spatbin_jax.plots.maps import frame_map
from spatbin_jax.plots.style import BLUE, GREY, PALETTE, RED, panels, short_label, time_axis, title
from spatbin_jax.plots.trends import times_of_sites
from spatbin_jax.validation.cross_validation import ValidationRecord


def _draw_folds(axes: Any, result: ValidationRecord) -> None:
    """Folds of whole times go along the times, since on a map each would hide the last."""
    fit, arrangement = result.fit, result.fit.arrangement
    codes, names = pd.factorize(result.predictions.fold.to_numpy()[arrangement.order], sort=True)
    colours = np.where(result.scored[arrangement.order], np.take(PALETTE, codes, mode="wrap"), GREY)
    if _is_by_time(result):
        times, first, counts = np.unique(times_of_sites(fit), return_index=True, return_counts=True)
        axes.vlines(times, 0, counts, colors=colours[first], linewidth=np.clip(150 / len(times), 1, 12))
        axes.set(ylabel="rows", ylim=(0, None))
        time_axis(axes, str(fit.design.time), times, fit.design.seasons)
    elif fit.design.located:
        coords = arrangement.sites.geometry.map_coordinates(arrangement.sites.coords)
        axes.scatter(*coords.T, c=colours, **frame_map(axes, fit.design, coords))
    else:
        sheet = AreaSheet(fit, arrangement.sites.inputs)
        sheet.codes, first = np.unique(sheet.codes, return_index=True)
        sheet.draw(axes, codes[first] % len(PALETTE), "", cmap=_palette(), vmin=-0.5, vmax=len(PALETTE) - 0.5)
    if len(names) <= len(PALETTE):
        for code, name in enumerate(names):
            colour = colours[np.argmax(codes == code)]
            axes.plot([], [], "s", color=colour, label="only fitted" if colour == GREY else short_label(str(name)))
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0, borderaxespad=0)
    title(axes, f"Folds: {result.scheme}")


def _palette() -> Any:
    from matplotlib.colors import ListedColormap

    return ListedColormap(PALETTE)


def _is_by_time(result: ValidationRecord) -> bool:
    if result.fit.design.time is None:
        return False
    folds = pd.Series(result.predictions.fold.to_numpy()[result.fit.arrangement.order])
    return bool(folds.groupby(times_of_sites(result.fit)).nunique().max() == 1)


def validation_figure(result: ValidationRecord) -> Any:
    figure, (*others, right) = panels(1 + (can_be_mapped(result.fit) or _is_by_time(result)))
    for left in others:
        _draw_folds(left, result)
    table = result.calibration
    right.axline((0, 0), slope=1, color="black", linewidth=0.6)
    for name, colour, style in (("spatial", BLUE, "o-"), ("plain", RED, "s--")):
        bins = table.loc[name]
        label = f"{name}, log loss {result.scores.log_loss[name]:.3f}"
        right.vlines(bins.predicted, bins.lower, bins.upper, color=colour, alpha=0.4, linewidth=1)
        right.plot(bins.predicted, bins.observed, style, color=colour, markersize=4, linewidth=1, label=label)
    limits = 0, min(1.05 * max(table.upper.max(), table.predicted.max()), 1)
    right.set(xlabel="held-out probability", ylabel="observed share of yes", xlim=limits, ylim=limits, aspect=1)
    title(right, "Calibration")
    right.locator_params(nbins=6)
    right.legend(frameon=False, loc="lower right")
    return figure
