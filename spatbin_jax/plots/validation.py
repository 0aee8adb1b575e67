"""The folds of a cross-validation, and the calibration of its predictions."""

from typing import Any

import pandas as pd

from spatbin_jax.plots.maps import frame_map
from spatbin_jax.plots.style import BLUE, PALETTE, RED, literal, panels
from spatbin_jax.validation.cross_validation import ValidationRecord


def _draw_folds(left: Any, result: ValidationRecord) -> None:
    arrangement = result.fit.arrangement
    coords = arrangement.sites.geometry.map_coordinates(arrangement.sites.coords)
    marker = frame_map(left, result.fit.design, coords)
    codes = pd.factorize(result.predictions.fold, sort=True)[0][arrangement.order]
    for place, colour in enumerate(PALETTE):
        left.scatter(*coords[codes % len(PALETTE) == place].T, color=colour, **marker)
    left.set_title(literal(f"Folds: {result.scheme}"), loc="left")


def validation_figure(result: ValidationRecord) -> Any:
    figure, (*others, right) = panels(1 + result.fit.design.located)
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
    right.set_title("Calibration", loc="left")
    right.locator_params(nbins=6)
    right.legend(frameon=False, loc="lower right")
    return figure
